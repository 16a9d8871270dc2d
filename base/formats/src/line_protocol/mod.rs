//! InfluxDB line protocol: `measurement,tag=text field=1.5,count=2i 1700000000000000000`.
//!
//! A point becomes `{ts, source, tags, data}`. The tags are sorted, so one series always has one source. A point is
//! split whole before its values are read, so the text in a bad point's string is never taken for further lines.
//!
//! Escapes are those of InfluxDB 1 and 2. Where a line ends, and the time and source of an accepted one, must never
//! change: a direct producer's record that is read again has to give the same positions and ids.

mod sample;
mod shape;
mod split;

use std::borrow::Cow;
use std::collections::HashMap;

use self::shape::Shape;
use self::split::{Line, Point};
use crate::Fault;
use crate::fault::{Problem, Step};
use crate::reading::Reading;
use crate::text::{NOT_UTF8, next_line};

/// Learning a shape costs as much as reading a few points. So it is done for one in this many of a measurement's points
/// that have another, and only where the input has room for a few more.
const MISSES_A_SHAPE: u32 = 32;
const POINTS_WORTH_A_SHAPE: usize = 8;
/// Bounds the memory of the shapes.
const MAX_SHAPED_MEASUREMENTS: usize = 256;
const MAX_SHAPED_LINE_BYTES: usize = 4096;
const USUAL_MIN_LINE_BYTES: usize = 32;

/// What is known of a measurement.
#[derive(Default)]
struct Learned {
    shape: Option<Shape>,
    /// The points that did not have the shape of their time.
    misses: u32,
}

/// Reads the whole lines in `window` and returns how many bytes they took.
pub(crate) fn read(window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
    let mut measurements: HashMap<Cow<[u8]>, u32> = HashMap::new();
    let mut point = Point::default();
    // A point's tags are written twice, and growing these would copy all that they hold.
    reading.parsed.bytes.reserve(window.len() / 4 * 7);
    reading
        .parsed
        .samples
        .reserve(memchr::memchr_iter(b'\n', window).count().min(window.len() / USUAL_MIN_LINE_BYTES) + 1);
    let mut at = 0;
    // One for each of the first measurements, and the measurement of the point before.
    let (mut learned, mut latest) = (Vec::<Learned>::new(), 0);
    while at < window.len() {
        let mut read_as = |index: u32| learned.get(index as usize)?.shape.as_ref()?.read(window, at, reading);
        let shaped = read_as(latest).or_else(|| {
            let line = &window[at..window.len().min(at + MAX_SHAPED_LINE_BYTES)];
            let name = &line[..memchr::memchr2(b',', b' ', line)?];
            latest = measurements.get(name).copied().filter(|index| *index != latest)?;
            read_as(latest)
        });
        if let Some((sample, ts_given, next)) = shaped {
            reading.accept(sample, at, ts_given, Some(latest))?;
            at = next;
            continue;
        }

        let start = at + window[at..].iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let mut line = Line { window, at: start };
        let is_point = !matches!(line.byte(), None | Some(b'#' | b'\n' | b'\r' | 0x1A));
        let split = if is_point { line.split(&mut point, reading.options.limits.sample_bytes) } else { Ok(()) };
        if !is_last && line.at == window.len() {
            break;
        }
        let Some(next) = next_line(window, if split.is_ok() { line.at } else { start }, is_last) else { break };
        at = next;
        if !is_point {
            continue;
        }
        match split.and_then(|()| check_utf8(&window[..line.at], start)).and_then(|()| point.write(start, reading)) {
            Ok((sample, ts_given)) => {
                let known = &mut reading.parsed.measurements;
                let index = *measurements.entry(point.measurement.clone()).or_insert_with(|| {
                    known.push(String::from_utf8_lossy(&point.measurement).into_owned());
                    known.len() as u32 - 1
                });
                reading.accept(sample, start, ts_given, Some(index))?;
                let line_bytes = next - start;
                if line_bytes <= MAX_SHAPED_LINE_BYTES.min((window.len() - next) / POINTS_WORTH_A_SHAPE) {
                    learn(&mut learned, index as usize, &point);
                }
            }
            Err(problem) => {
                let problem = problem.about("the point");
                let fault = problem.placed(reading.place(window, start, problem.at));
                reading.reject(&[&window[start..next]], &problem, fault)?;
            }
        }
    }
    Ok(at)
}

fn learn(learned: &mut Vec<Learned>, measurement: usize, point: &Point<'_>) {
    if measurement >= MAX_SHAPED_MEASUREMENTS {
        return;
    }
    learned.resize_with(learned.len().max(measurement + 1), Learned::default);
    let Learned { shape, misses } = &mut learned[measurement];
    if misses.is_multiple_of(MISSES_A_SHAPE) {
        *shape = Shape::of(point);
    }
    *misses += 1;
}

fn check_utf8(window: &[u8], start: usize) -> Step<()> {
    str::from_utf8(&window[start..])
        .map(drop)
        .map_err(|error| Problem::syntax(NOT_UTF8).at(start + error.valid_up_to()))
}
