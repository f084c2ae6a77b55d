//! A solid as slabs along z, each of bands along y, each of runs along x. Their edges lie anywhere, so a shape
//! depends on no grid, and unions, intersections and differences are exact.

use crate::Point;
use rayon::prelude::*;
use std::sync::Arc;

/// In mm: pieces thinner than this come from rounding.
const THINNEST: f64 = 1e-6;

/// Rising intervals that do not overlap, each with what lies in it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Stack<T>(pub Vec<(f64, f64, T)>);

pub(crate) type Runs = Stack<()>;
pub(crate) type Area = Stack<Runs>;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Shape(pub(crate) Stack<Arc<Area>>);

/// Which points of two sets are kept.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Keep {
    Either,
    Both,
    OnlyFirst,
    OnlyOne,
}

impl Keep {
    fn keeps(self, first: bool, second: bool) -> bool {
        match self {
            Self::Either => first || second,
            Self::Both => first && second,
            Self::OnlyFirst => first && !second,
            Self::OnlyOne => first != second,
        }
    }

    /// What is kept of a piece. `combine` is for one that both sets have.
    fn of<T: Clone>(self, pair: [Option<&T>; 2], combine: impl FnOnce(&T, &T) -> Option<T>) -> Option<T> {
        match pair {
            [Some(first), Some(second)] => combine(first, second),
            [first, second] => first.or(second).filter(|_| self.keeps(first.is_some(), second.is_some())).cloned(),
        }
    }
}

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Stack<T> {
    pub fn at(&self, position: f64) -> Option<&T> {
        let found = self.0.get(self.0.partition_point(|piece| piece.1 <= position))?;
        (found.0 <= position).then_some(&found.2)
    }

    pub fn filled(self) -> Option<Self> {
        (!self.0.is_empty()).then_some(self)
    }

    pub fn extent(&self) -> Option<[f64; 2]> {
        Some([self.0.first()?.0, self.0.last()?.1])
    }

    /// The intervals between the edges of both stacks, with what each has there.
    fn pieces<'a>(&'a self, other: &'a Self) -> Vec<(f64, f64, [Option<&'a T>; 2])> {
        let (mut rest, mut pieces, mut from) = ([&self.0[..], &other.0[..]], Vec::new(), f64::NEG_INFINITY);
        while rest.iter().any(|rest| !rest.is_empty()) {
            let heads = rest.map(<[_]>::first);
            let to = heads.iter().flatten().map(|head| if head.0 > from { head.0 } else { head.1 });
            let to = to.fold(f64::INFINITY, f64::min);
            let contents = heads.map(|head| head.filter(|head| head.0 <= from).map(|head| &head.2));
            if to - from > THINNEST && contents.iter().any(Option::is_some) {
                pieces.push((from, to, contents));
            }
            from = to;
            rest = rest.map(|rest| &rest[usize::from(rest.first().is_some_and(|head| head.1 <= to))..]);
        }
        pieces
    }
}

impl Runs {
    /// The union of these intervals.
    pub fn covering(mut intervals: Vec<(f64, f64, ())>) -> Self {
        intervals.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        intervals.dedup_by(|later, earlier| {
            let touches = later.0 <= earlier.1 + THINNEST;
            earlier.1 = if touches { earlier.1.max(later.1) } else { earlier.1 };
            touches
        });
        intervals.retain(|run| run.1 - run.0 > THINNEST);
        Self(intervals)
    }

    fn combined(&self, other: &Self, keep: Keep) -> Self {
        let kept =
            self.pieces(other).into_iter().filter(|piece| keep.keeps(piece.2[0].is_some(), piece.2[1].is_some()));
        Self::covering(kept.map(|piece| (piece.0, piece.1, ())).collect())
    }
}

impl Area {
    pub fn combined(&self, other: &Self, keep: Keep) -> Self {
        let band = |(from, to, pair)| Some((from, to, keep.of(pair, |a: &Runs, b| a.combined(b, keep).filled())?));
        Self(self.pieces(other).into_iter().filter_map(band).collect())
    }

    /// In mm².
    pub fn size(&self) -> f64 {
        self.0.iter().map(|(from, to, runs)| (to - from) * runs.0.iter().map(|run| run.1 - run.0).sum::<f64>()).sum()
    }
}

impl Shape {
    /// The box between two corners.
    pub fn between(low: Point, high: Point) -> Self {
        let area = Stack(vec![(low[1], high[1], Stack(vec![(low[0], high[0], ())]))]);
        Self(Stack(vec![(low[2], high[2], Arc::new(area))]))
    }

    pub fn is_empty(&self) -> bool {
        self.0.0.is_empty()
    }

    pub fn combined(&self, other: &Self, keep: Keep) -> Self {
        let of_areas = |a: &Arc<Area>, b: &Arc<Area>| a.combined(b, keep).filled().map(Arc::new);
        let slab = |(from, to, pair)| Some((from, to, keep.of(pair, of_areas)?));
        Self(Stack(self.0.pieces(&other.0).into_par_iter().filter_map(slab).collect()))
    }

    pub fn union<'a>(shapes: impl IntoIterator<Item = &'a Self>) -> Self {
        // The largest comes last, so that it is gone through only once.
        let mut shapes = Vec::from_iter(shapes);
        shapes.sort_by_cached_key(|shape| shape.bytes());
        shapes.into_iter().fold(Self::default(), |all, shape| all.combined(shape, Keep::Either))
    }

    pub fn volume_cc(&self) -> f64 {
        self.0.0.iter().map(|(from, to, area)| (to - from) * area.size()).sum::<f64>() / 1000.0
    }

    pub fn contains(&self, [x, y, z]: Point) -> bool {
        self.0.at(z).and_then(|area| area.at(y)?.at(x)).is_some()
    }

    /// The lowest and the highest corner of the box around it.
    pub fn bounds(&self) -> Option<[Point; 2]> {
        let around = |a: [f64; 2], b: [f64; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        let areas = || self.0.0.iter().map(|slab| &slab.2);
        let x = areas().flat_map(|area| &area.0).filter_map(|band| band.2.extent()).reduce(around)?;
        let (y, z) = (areas().filter_map(|area| area.extent()).reduce(around)?, self.0.extent()?);
        Some([0, 1].map(|end| [x[end], y[end], z[end]]))
    }

    /// About the memory that it holds.
    pub fn bytes(&self) -> usize {
        self.0.0.iter().flat_map(|slab| &slab.2.0).map(|band| 64 + 16 * band.2.0.len()).sum()
    }
}
