//! From a block to the rows of a table. It works column by column, and builds no sample.

use std::ops::Range;

use bson::spec::ElementType;

use super::shape::ShapeSource;
use super::{Row, TILE_ROWS, Table};
use crate::column::{Column, ColumnIndex};
use crate::stream::Wanted;
use crate::values::Dictionary;
use crate::{Block, Damage, Values};

/// Where the wanted rows of a block are in its columns.
struct Selection {
    /// Each wanted row's shape.
    shapes: Vec<u32>,
    /// For each column, how many cells it has.
    counts: Vec<usize>,
    /// For each column, the indexes of the wanted cells. `None` where they are those of the rows.
    indexes: Option<Vec<Vec<u32>>>,
}

impl Table {
    /// Adds all of a block's rows. After [`Damage`], the table is of no further use.
    pub fn add_block(&mut self, block: &Block) -> Result<(), Damage> {
        self.join(block, Wanted::All)
    }

    /// The same for some of its rows, which are given in rising order.
    pub fn add_rows(&mut self, block: &Block, rows: &[u32]) -> Result<(), Damage> {
        self.join(block, Wanted::of(rows, block.count))
    }

    fn join(&mut self, block: &Block, wanted: Wanted<'_>) -> Result<(), Damage> {
        let selection = Selection::of(block, wanted)?;
        let columns = self.decode_columns(block, wanted, &selection)?;
        let table_shapes = self.add_shapes(block).ok_or("a shape has a field twice")?;
        let first_row = self.rows.len();
        self.add_keys(block, wanted)?;

        let mut unread: Vec<&[i64]> = columns.iter().map(Vec::as_slice).collect();
        let mut next_row = first_row;
        for alike in selection.shapes.chunks(TILE_ROWS).flat_map(|tile| tile.chunk_by(|one, next| one == next)) {
            let shape = alike[0] as usize;
            let rows = next_row..next_row + alike.len();
            next_row = rows.end;
            self.set_shape(rows.clone(), table_shapes[shape])?;
            let with_cells =
                block.shapes[shape].iter().filter(|index| block.columns[**index as usize].column.has_cells());
            for (place, index) in with_cells.enumerate() {
                let cells = unread[*index as usize].split_off(..alike.len()).expect("each wanted row has its cell");
                self.set_cells(rows.clone(), place, cells, &block.columns[*index as usize].column);
            }
        }
        let bytes: usize = self.rows[first_row..].iter().map(|row| row.bytes as usize).sum();
        if bytes > block.bytes { Err("its samples are larger than its size".into()) } else { Ok(()) }
    }

    /// The wanted cells of each column. Indexes into a dictionary become those of this table.
    fn decode_columns(&mut self, block: &Block, wanted: Wanted<'_>, of: &Selection) -> Result<Vec<Vec<i64>>, Damage> {
        let mut columns = Vec::with_capacity(block.columns.len());
        let mut dictionary_bytes_left = block.bytes;
        for (index, count) in of.counts.iter().enumerate() {
            let wanted = of.indexes.as_ref().map_or(wanted, |indexes| Wanted::At(&indexes[index]));
            let mut decoded = block.decode_column(index, *count, wanted, dictionary_bytes_left)?;
            dictionary_bytes_left -= decoded.dictionary_bytes;
            if !decoded.values.is_empty() {
                let mut in_table = translation(&decoded.values, &mut self.values);
                decoded.cells.iter_mut().for_each(|cell| *cell = in_table(*cell as usize).into());
            }
            columns.push(decoded.cells);
        }
        Ok(columns)
    }

    /// Answers the index that each of the block's shapes has in this table.
    fn add_shapes(&mut self, block: &Block) -> Option<Vec<u32>> {
        let mut table_columns: Vec<ColumnIndex> = Vec::with_capacity(block.columns.len());
        for stored in &block.columns {
            let parent = stored.column.parent.map(|parent| table_columns[parent as usize]);
            table_columns.push(self.columns.insert_full(Column { parent, ..stored.column.clone() }).0 as ColumnIndex);
        }
        let in_table = |shape: &[ColumnIndex]| Vec::from_iter(shape.iter().map(|index| table_columns[*index as usize]));
        block.shapes.iter().map(|shape| self.shape_of(&in_table(shape))).collect()
    }

    /// Adds rows that have only their ids and sources so far.
    fn add_keys(&mut self, block: &Block, wanted: Wanted<'_>) -> Result<(), Damage> {
        let ids = block.wanted_times(wanted)?.into_iter().zip(block.wanted_uniques(wanted)?);
        let keys = ids.zip(block.wanted_source_indexes(wanted)?);
        let mut in_table = translation(&block.sources, &mut self.sources);
        self.rows.extend(keys.map(|((ts, unique), source)| Row {
            ts,
            unique,
            source: in_table(source as usize),
            bytes: 0,
            shape: 0,
            first_cell: 0,
        }));
        Ok(())
    }

    /// Gives some rows their shape, and room for their cells.
    fn set_shape(&mut self, rows: Range<usize>, index: u32) -> Result<(), Damage> {
        let shape = &self.shapes[index as usize];
        let mut first_cell = self.cells.len();
        for row in &mut self.rows[rows] {
            let source_bytes = match (shape.source, self.sources.values.bytes_of(row.source as usize)) {
                (ShapeSource::OfType(listed), (kind, source)) if listed == kind => source.len(),
                (ShapeSource::Missing, (ElementType::Null, _)) | (ShapeSource::InWhole, _) => 0,
                _ => return Err("a source has another type than its column".into()),
            };
            row.bytes = u32::try_from(shape.fixed_bytes + source_bytes).unwrap_or(u32::MAX);
            (row.shape, row.first_cell) = (index, first_cell as u32);
            first_cell += shape.cell_count;
        }
        self.cells.resize(first_cell, 0);
        Ok(())
    }

    /// Sets the cell at one place of each of some rows.
    #[inline]
    fn set_cells(&mut self, rows: Range<usize>, place: usize, cells: &[i64], column: &Column) {
        let rows = &mut self.rows[rows];
        let cell_count = self.shapes[rows[0].shape as usize].cell_count;
        for (row_cells, cell) in self.cells[rows[0].first_cell as usize..].chunks_exact_mut(cell_count).zip(cells) {
            row_cells[place] = *cell;
        }
        if column.has_dictionary() {
            for (row, cell) in rows.iter_mut().zip(cells) {
                row.bytes = row.bytes.saturating_add(self.values.values.bytes_of(*cell as usize).1.len() as u32);
            }
        }
    }
}

/// Gives the index in a table's dictionary for one into a block's values. A value is copied when it is first used.
fn translation(values: &Values, dictionary: &mut Dictionary) -> impl FnMut(usize) -> u32 {
    let mut known = vec![None; values.len()];
    move |index| {
        *known[index].get_or_insert_with(|| {
            let (kind, value) = values.bytes_of(index);
            dictionary.index_of(kind, value)
        })
    }
}

impl Selection {
    fn of(block: &Block, wanted: Wanted<'_>) -> Result<Self, Damage> {
        let has_one_shape = block.shapes.len() == 1;
        let shapes = if has_one_shape { Vec::new() } else { block.shape_indexes()? };
        let mut rows_of_shape = vec![if has_one_shape { block.count } else { 0 }; block.shapes.len()];
        shapes.iter().for_each(|shape| rows_of_shape[*shape as usize] += 1);
        let mut counts = vec![0; block.columns.len()];
        for (shape, rows) in block.shapes.iter().zip(rows_of_shape) {
            shape.iter().for_each(|column| counts[*column as usize] += rows);
        }
        if counts.iter().sum::<usize>() > block.bytes / 2 || counts.contains(&0) {
            return Err("its columns do not fit its rows and its size".into());
        }
        let (shapes, indexes) = match wanted {
            Wanted::All if has_one_shape => (vec![0; block.count], None),
            Wanted::At(rows) if has_one_shape => (vec![0; rows.len()], None),
            Wanted::All => (shapes, None),
            Wanted::At(rows) => {
                (rows.iter().map(|row| shapes[*row as usize]).collect(), Some(cell_indexes(block, &shapes, rows)))
            }
        };
        Ok(Self { shapes, counts, indexes })
    }
}

/// For each column, the indexes of the cells that some rows have in it. `shapes` has one for every row of the block.
fn cell_indexes(block: &Block, shapes: &[u32], rows: &[u32]) -> Vec<Vec<u32>> {
    let mut indexes = vec![Vec::new(); block.columns.len()];
    let mut passed = vec![0; block.columns.len()];
    let mut next_row = 0;
    for row in rows.iter().map(|row| *row as usize) {
        for alike in shapes[next_row..row].chunk_by(|one, next| one == next) {
            block.shapes[alike[0] as usize].iter().for_each(|column| passed[*column as usize] += alike.len() as u32);
        }
        next_row = row;
        for column in &block.shapes[shapes[row] as usize] {
            indexes[*column as usize].push(passed[*column as usize]);
        }
    }
    indexes
}
