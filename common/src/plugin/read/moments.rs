//! What a standard deviation is computed from. It keeps its digits where the numbers are large and close together.

#[derive(Debug, Clone, Copy, Default)]
pub struct Moments {
    count: f64,
    /// One of the numbers. The mean is counted from it.
    origin: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Moments {
    pub fn add(&mut self, numbers: &[f64]) {
        let Some(&origin) = numbers.first() else { return };
        let count = numbers.len() as f64;
        let mean = numbers.iter().map(|number| number - origin).sum::<f64>() / count;
        let squares = numbers.iter().map(|number| (number - origin - mean).powi(2)).sum();
        self.merge(Self { count, origin, mean, squares });
    }

    /// By the formula of Chan, Golub and LeVeque.
    pub fn merge(&mut self, other: Self) {
        if self.count == 0.0 {
            *self = other;
        } else if other.count > 0.0 {
            let distance = (other.origin - self.origin) + (other.mean - self.mean);
            let share = other.count / (self.count + other.count);
            self.squares += other.squares + distance * distance * self.count * share;
            self.mean += distance * share;
            self.count += other.count;
        }
    }

    /// The sample standard deviation, which needs two numbers.
    pub fn standard_deviation(self) -> Option<f64> {
        (self.count >= 2.0).then(|| (self.squares / (self.count - 1.0)).sqrt())
    }

    /// The form in which rollups store it: four little-endian doubles.
    pub fn encode(self) -> Vec<u8> {
        [self.count, self.origin, self.mean, self.squares].into_iter().flat_map(f64::to_le_bytes).collect()
    }

    /// `None` for bytes that [`encode`](Self::encode) does not give.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (words, []) = bytes.as_chunks() else { return None };
        let [count, origin, mean, squares] = <[[u8; 8]; 4]>::try_from(words).ok()?.map(f64::from_le_bytes);
        Some(Self { count, origin, mean, squares })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_numbers_that_lie_close_together_keep_their_deviation() {
        let numbers = [2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0].map(|number| number + 1e15);
        for length in 1..=numbers.len() {
            let mut moments = Moments::default();
            numbers.chunks(length).for_each(|part| moments.add(part));
            let found = Moments::decode(&moments.encode()).unwrap().standard_deviation().unwrap();
            assert!((found - (32.0_f64 / 7.0).sqrt()).abs() < 1e-14, "{found} in parts of {length}");
        }
    }
}
