//! A value for each of a problem's matrices. It is found by the matrix's id, never by a position.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OperandId(u32);

#[derive(Debug, Clone)]
pub struct PerOperand<T>(Vec<T>);

/// Each operand's product with one x.
pub type Products = PerOperand<Vec<f64>>;

impl OperandId {
    /// For the fingerprints of warm starts, which are stored.
    pub(crate) fn number(self) -> u32 {
        self.0
    }
}

impl<T> PerOperand<T> {
    /// With one value, and that value's id.
    pub fn single(value: T) -> (Self, OperandId) {
        (Self(vec![value]), OperandId(0))
    }

    pub fn add(&mut self, value: T) -> OperandId {
        self.0.push(value);
        OperandId(self.0.len() as u32 - 1)
    }

    pub fn ids(&self) -> impl Iterator<Item = OperandId> + use<T> {
        (0..self.0.len() as u32).map(OperandId)
    }

    /// The same ids then find the new values.
    pub fn map<'a, U>(&'a self, change: impl FnMut(&'a T) -> U) -> PerOperand<U> {
        self.0.iter().map(change).collect()
    }
}

impl<T> FromIterator<T> for PerOperand<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Self(Vec::from_iter(values))
    }
}

impl<T> std::ops::IndexMut<OperandId> for PerOperand<T> {
    fn index_mut(&mut self, id: OperandId) -> &mut T {
        &mut self.0[id.0 as usize]
    }
}

impl<T> std::ops::Index<OperandId> for PerOperand<T> {
    type Output = T;

    fn index(&self, id: OperandId) -> &T {
        &self.0[id.0 as usize]
    }
}
