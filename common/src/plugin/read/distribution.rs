//! The numbers that percentiles are taken from, in bounded memory.
//!
//! Up to [`Distribution::MAX_EXACT`] numbers are kept as they are. Beyond that each is rounded to 7 significant bits,
//! which changes it by less than 0.8%, and counted in the bucket of that value. Neither depends on the order of the
//! numbers or on where they were divided, so every storage gives the same percentiles.

use std::fmt;

/// A bucket's index is the sign, the exponent and the first 6 bits of the fraction of its value.
const DROPPED_BITS: u32 = 46;
const ZERO_BUCKET: usize = 1 << 17;
const INFINITY_DISTANCE: usize = (f64::INFINITY.to_bits() >> DROPPED_BITS) as usize;
/// Buckets are allocated a page at a time. A page spans a factor of two.
const PAGE_BUCKETS: usize = 64;
const PAGES: usize = 2 * ZERO_BUCKET / PAGE_BUCKETS;
/// The first byte of each encoding.
const EXACT_TAG: u8 = 0;
const SKETCH_TAG: u8 = 1;
const MILLION: u32 = 1_000_000;

/// A place among sorted numbers, from `p0` to `p100`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Percentile {
    millionths: u32,
}

impl Percentile {
    pub const MEDIAN: Self = Self { millionths: MILLION / 2 };

    /// Reads a name such as `p95` or `p99.9`, with up to four decimals.
    pub fn parse(name: &str) -> Option<Self> {
        let percent = name.strip_prefix(['p', 'P'])?;
        let (whole, decimals) = percent.split_once('.').unwrap_or((percent, "0"));
        let is_digits = |text: &str| (1..=4).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
        let millionths = format!("{whole}{decimals:0<4}").parse().ok()?;
        (is_digits(whole) && is_digits(decimals) && millionths <= MILLION).then_some(Self { millionths })
    }
}

impl fmt::Display for Percentile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p{}", f64::from(self.millionths) / 10_000.0)
    }
}

/// Some numbers, none of them NaN.
#[derive(Debug, Clone, Default)]
pub struct Distribution {
    /// Empty once there is a sketch.
    exact: Vec<f64>,
    sketch: Option<Box<Sketch>>,
}

impl Distribution {
    /// Up to this many numbers, percentiles are exact.
    pub const MAX_EXACT: usize = 2000;

    pub fn add(&mut self, numbers: &[f64]) {
        if self.sketch.is_none() && self.exact.len() + numbers.len() <= Self::MAX_EXACT {
            self.exact.extend_from_slice(numbers);
        } else {
            self.sketch().add(numbers);
        }
    }

    pub fn merge(&mut self, other: Self) {
        match other.sketch {
            Some(sketch) => self.sketch().merge(&sketch),
            None => self.add(&other.exact),
        }
    }

    /// Gives up the exact numbers.
    fn sketch(&mut self) -> &mut Sketch {
        self.sketch.get_or_insert_with(|| Sketch::of(&std::mem::take(&mut self.exact)))
    }

    /// Interpolates between the two numbers that are nearest in rank. `None` where there are no numbers.
    pub fn percentile(&mut self, percentile: Percentile) -> Option<f64> {
        let count = self.sketch.as_ref().map_or(self.exact.len() as u64, |sketch| sketch.count);
        let position = u128::from(count.checked_sub(1)?) * u128::from(percentile.millionths);
        let rank = (position / u128::from(MILLION)) as u64;
        let share = (position % u128::from(MILLION)) as f64 / f64::from(MILLION);
        let (lower, upper) = match &self.sketch {
            Some(sketch) => (sketch.number_at(rank), sketch.number_at(rank + 1)),
            None => {
                let (_, lower, greater) = self.exact.select_nth_unstable_by(rank as usize, f64::total_cmp);
                (*lower, greater.iter().copied().min_by(f64::total_cmp).unwrap_or(*lower))
            }
        };
        Some(interpolate(lower, upper, share))
    }

    /// The memory that it takes beside its own size.
    pub fn heap_bytes(&self) -> usize {
        let sketch_bytes = |sketch: &Sketch| size_of::<Sketch>() + sketch.pages.capacity() * size_of::<Page>();
        self.exact.capacity() * size_of::<f64>() + self.sketch.as_deref().map_or(0, sketch_bytes)
    }

    /// The form in which rollups store it, all little-endian. Up to `max_exact` numbers follow a 0 as doubles. More follow
    /// a 1 as the least and the greatest, and then as pairs of a bucket and a count, of 32 bits each.
    pub fn encode(&self, max_exact: usize) -> Vec<u8> {
        match &self.sketch {
            Some(sketch) => sketch.encode(),
            None if self.exact.len() > max_exact => Sketch::of(&self.exact).encode(),
            None => [EXACT_TAG].into_iter().chain(self.exact.iter().flat_map(|number| number.to_le_bytes())).collect(),
        }
    }

    /// `None` for bytes that [`encode`](Self::encode) does not give.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (tag, rest) = bytes.split_first()?;
        let (words, []) = rest.as_chunks() else { return None };
        match *tag {
            EXACT_TAG => {
                let exact: Vec<f64> = words.iter().copied().map(f64::from_le_bytes).collect();
                let is_valid = exact.len() <= Self::MAX_EXACT && !exact.iter().any(|number| number.is_nan());
                is_valid.then_some(Self { exact, sketch: None })
            }
            SKETCH_TAG => Some(Self { exact: Vec::new(), sketch: Some(Sketch::decode(words)?) }),
            _ => None,
        }
    }
}

/// The number that lies a `share` of the way from one to another.
pub fn interpolate(from: f64, to: f64, share: f64) -> f64 {
    if share == 0.0 || from == to {
        from
    } else if (to - from).is_finite() {
        from + (to - from) * share
    } else {
        from * (1.0 - share) + to * share
    }
}

type Page = [u64; PAGE_BUCKETS];

/// How many numbers are in each bucket. Buckets are in the order of their values.
#[derive(Debug, Clone)]
struct Sketch {
    count: u64,
    min: f64,
    max: f64,
    /// For each page, its place in `pages` counted from 1, or 0 while it is unused.
    places: [u16; PAGES],
    pages: Vec<Page>,
}

impl Sketch {
    fn of(numbers: &[f64]) -> Box<Self> {
        let (min, max) = (f64::INFINITY, f64::NEG_INFINITY);
        let mut sketch = Box::new(Self { count: 0, min, max, places: [0; PAGES], pages: Vec::new() });
        sketch.add(numbers);
        sketch
    }

    fn add(&mut self, numbers: &[f64]) {
        let (mut min, mut max) = (self.min, self.max);
        for &number in numbers {
            *self.count_in(bucket_of(number)) += 1;
            min = if number < min { number } else { min };
            max = if number > max { number } else { max };
        }
        // Adding zero turns -0 into 0, so that it does not matter which came first.
        self.min = min + 0.0;
        self.max = max + 0.0;
        self.count += numbers.len() as u64;
    }

    fn merge(&mut self, other: &Self) {
        for (bucket, count) in other.buckets() {
            *self.count_in(bucket) += count;
        }
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
        self.count += other.count;
    }

    #[inline]
    fn count_in(&mut self, bucket: usize) -> &mut u64 {
        let place = &mut self.places[bucket / PAGE_BUCKETS];
        if *place == 0 {
            self.pages.push([0; PAGE_BUCKETS]);
            *place = self.pages.len() as u16;
        }
        &mut self.pages[usize::from(*place) - 1][bucket % PAGE_BUCKETS]
    }

    /// Each bucket that has numbers, and their count, least first.
    fn buckets(&self) -> impl Iterator<Item = (usize, u64)> {
        let used = self.places.iter().enumerate().filter(|(_, place)| **place != 0);
        let buckets = used.flat_map(|(page, place)| (page * PAGE_BUCKETS..).zip(self.pages[usize::from(*place) - 1]));
        buckets.filter(|(_, count)| *count > 0)
    }

    /// The number that has `rank` others before it. The least and the greatest are exact.
    fn number_at(&self, rank: u64) -> f64 {
        if rank == 0 {
            return self.min;
        }
        if rank + 1 >= self.count {
            return self.max;
        }
        let mut passed = 0;
        for (bucket, count) in self.buckets() {
            passed += count;
            if passed > rank {
                return value_of(bucket).clamp(self.min, self.max);
            }
        }
        self.max
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = [&[SKETCH_TAG][..], &self.min.to_le_bytes(), &self.max.to_le_bytes()].concat();
        for (bucket, mut count) in self.buckets() {
            // A count past 32 bits takes several pairs.
            while count > 0 {
                let share = count.min(u32::MAX.into());
                bytes.extend_from_slice(&(share << 32 | bucket as u64).to_le_bytes());
                count -= share;
            }
        }
        bytes
    }

    fn decode(words: &[[u8; 8]]) -> Option<Box<Self>> {
        let [min, max, pairs @ ..] = words else { return None };
        let mut sketch = Self::of(&[]);
        sketch.min = f64::from_le_bytes(*min);
        sketch.max = f64::from_le_bytes(*max);
        for pair in pairs.iter().copied().map(u64::from_le_bytes) {
            let (bucket, count) = (pair as u32 as usize, pair >> 32);
            if bucket.abs_diff(ZERO_BUCKET) > INFINITY_DISTANCE {
                return None;
            }
            *sketch.count_in(bucket) += count;
            sketch.count += count;
        }
        (sketch.min <= sketch.max).then_some(sketch)
    }
}

#[inline]
fn bucket_of(number: f64) -> usize {
    let distance = ((number.abs().to_bits() + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS) as usize;
    std::hint::select_unpredictable(number < 0.0, ZERO_BUCKET - distance, ZERO_BUCKET + distance)
}

fn value_of(bucket: usize) -> f64 {
    let size = f64::from_bits((bucket.abs_diff(ZERO_BUCKET) as u64) << DROPPED_BITS);
    if bucket < ZERO_BUCKET { -size } else { size }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(numbers: &[f64]) -> Distribution {
        let mut distribution = Distribution::default();
        distribution.add(numbers);
        distribution
    }

    fn take(distribution: &mut Distribution, name: &str) -> f64 {
        distribution.percentile(Percentile::parse(name).unwrap()).unwrap()
    }

    #[test]
    fn a_name_is_p_and_a_percentage() {
        for (name, shown) in [("p0", "p0"), ("P95", "p95"), ("p99.90", "p99.9"), ("p0.0001", "p0.0001")] {
            assert_eq!(Percentile::parse(name).unwrap().to_string(), shown);
        }
        for name in ["p", "95", "p100.1", "p999", "p-1", "p+1", "p1e1", "p.5", "p5.", "p1.23456", "p9.9.9"] {
            assert_eq!(Percentile::parse(name), None, "{name}");
        }
    }

    #[test]
    fn few_numbers_give_exact_percentiles() {
        let mut four = of(&[40.0, 10.0, 30.0, 20.0]);
        assert_eq!(["p0", "p25", "p50", "p100"].map(|name| take(&mut four, name)), [10.0, 17.5, 25.0, 40.0]);
        assert_eq!(take(&mut of(&[f64::MIN, f64::MAX]), "p50"), 0.0);
        assert_eq!(take(&mut of(&[1.0, 2.0, f64::INFINITY]), "p50"), 2.0);
        assert_eq!(of(&[]).percentile(Percentile::MEDIAN), None);
    }

    #[test]
    fn many_numbers_give_percentiles_within_one_percent_however_they_are_divided() {
        let size = |n: i32| 1.003_f64.powi(n * 7919 % 20_001 - 10_000);
        let numbers: Vec<f64> = (0..20_001).map(|n| size(n) * [1.0, 1.0, -1.0, 0.0][n as usize % 4]).collect();
        let mut sorted = numbers.clone();
        sorted.sort_by(f64::total_cmp);
        let mut whole = of(&numbers);
        let mut merged = Distribution::default();
        for part in numbers.chunks(999) {
            merged.merge(Distribution::decode(&of(part).encode(100)).unwrap());
        }
        for percent in 0..=100 {
            let (found, right) = (take(&mut whole, &format!("p{percent}")), sorted[percent * 200]);
            assert!((found - right).abs() <= right.abs() * 0.008, "p{percent}: {found}, not {right}");
            assert_eq!(found, take(&mut merged, &format!("p{percent}")));
        }
        assert!(whole.heap_bytes() < 150_000);
    }

    #[test]
    fn the_ends_of_the_doubles_have_buckets() {
        let ends = [f64::NEG_INFINITY, f64::MIN, -0.0, f64::MAX, f64::INFINITY];
        assert!(ends.map(bucket_of).is_sorted());
        assert_eq!(take(&mut of(&[f64::MAX; 3000]), "p50"), f64::MAX);
        assert_eq!(take(&mut of(&ends.repeat(1000)), "p50"), 0.0);
    }

    #[test]
    fn damaged_bytes_are_refused() {
        let sketch = of(&[1.0, 2.0]).encode(0);
        let far_bucket = [&sketch[..], &[0xFF; 8]].concat();
        let not_a_number = [&[EXACT_TAG][..], &f64::NAN.to_le_bytes()].concat();
        for bytes in [&[][..], &[2], &sketch[..9], &sketch[..20], &far_bucket, &not_a_number] {
            assert!(Distribution::decode(bytes).is_none(), "{bytes:?}");
        }
    }
}
