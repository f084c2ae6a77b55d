//! A choice of columns, each with a scale.

pub(super) const LEFT_OUT: u32 = u32::MAX;

/// The columns that take part, in rising order, each with a factor that keeps f32 in range.
#[derive(Default)]
pub struct Columns {
    pub picked: Vec<u32>,
    pub scale: Vec<f64>,
    pub(super) position: Vec<u32>,
}

impl Columns {
    pub fn new(total: usize, picked: Vec<u32>, scale: Vec<f64>) -> Self {
        assert!(picked.is_sorted_by(|a, b| a < b) && picked.len() == scale.len());
        let mut position = vec![LEFT_OUT; total];
        (0..).zip(&picked).for_each(|(k, &column)| position[column as usize] = k);
        Self { picked, scale, position }
    }
}
