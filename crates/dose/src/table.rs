//! A function that is linear between some points, and level beyond them.

#[derive(Debug, Clone, PartialEq)]
pub struct Table {
    x: Vec<f64>,
    y: Vec<f64>,
}

impl Table {
    /// `None` unless there is a finite y for each x, and those are finite and do not fall.
    pub fn new(x: &[f64], y: &[f64]) -> Option<Self> {
        let is_sound =
            !x.is_empty() && x.len() == y.len() && x.is_sorted() && x.iter().chain(y).all(|each| each.is_finite());
        is_sound.then(|| Self { x: x.to_vec(), y: y.to_vec() })
    }

    pub fn at(&self, x: f64) -> f64 {
        match self.x.partition_point(|&own| own <= x) {
            0 => self.y[0],
            after if after == self.x.len() => self.y[after - 1],
            after => {
                let share = (x - self.x[after - 1]) / (self.x[after] - self.x[after - 1]);
                self.y[after - 1] + share * (self.y[after] - self.y[after - 1])
            }
        }
    }

    pub fn last_x(&self) -> f64 {
        self.x[self.x.len() - 1]
    }
}
