//! A pair of leaves that stands still while the beam is on, and where it may stand.

use super::collimator::Collimator;
use super::collimator::ROUNDING_MM;

/// In places. Where the banks must part, the outermost tips can move out this far.
const ROOM_TO_MOVE: f64 = 1.5;

/// One strip's leaves in one segment, in places.
#[derive(Clone, Copy)]
pub struct Pair {
    pub tips: [f64; 2],
    /// The least and greatest position of each tip: over one run of beamlets, and within its bank's span.
    ranges: [[f64; 2]; 2],
    /// The same before `confine` narrowed them.
    widest_ranges: [[f64; 2]; 2],
    /// Zero until it is `decided` whether the pair is shut or keeps the machine's gap.
    least_gap: f64,
}

impl Pair {
    /// In the run that has most of `tips` in it, or else is nearest. `banks` holds each bank's range.
    pub fn new(runs: &[[f64; 2]], tips: [f64; 2], banks: [[f64; 2]; 2]) -> Self {
        let ranges = |run: &[f64; 2]| banks.map(|[low, high]| [low.max(run[0]), high.min(run[1])]);
        let overlap = |[left, right]: &[[f64; 2]; 2]| right[1].min(tips[1]) - left[0].max(tips[0]);
        let usable = runs.iter().map(ranges).filter(|[left, right]| left[0] <= left[1] && right[0] <= right[1]);
        let ranges = usable.max_by(|a, b| overlap(a).total_cmp(&overlap(b))).unwrap_or([[banks[1][0]; 2]; 2]);
        let mut pair = Self { tips, ranges, widest_ranges: ranges, least_gap: 0.0 };
        pair.project();
        pair
    }

    pub fn gap(&self) -> f64 {
        self.tips[1] - self.tips[0]
    }

    /// The places that it may open.
    pub fn run(&self) -> [f64; 2] {
        [self.ranges[0][0], self.ranges[1][1]]
    }

    pub fn shift(&mut self, moves: &[f64; 2]) {
        self.tips = [0, 1].map(|side| self.tips[side] + moves[side]);
        self.project();
    }

    /// Keeps an open pair between the x jaws. One that is shut, or has none since it is under a y jaw, stays shut.
    pub fn confine(&mut self, x_jaws: Option<[f64; 2]>) {
        match x_jaws.filter(|_| self.gap() > 0.0) {
            Some([low, high]) => {
                let [left, right] = &mut self.ranges;
                (left[0], right[1]) = (left[0].max(low.min(self.tips[0])), right[1].min(high.max(self.tips[1])));
            }
            None => (self.ranges, self.least_gap) = (self.tips.map(|tip| [tip; 2]), 0.0),
        }
    }

    pub fn release(&mut self) {
        (self.ranges, self.least_gap) = (self.widest_ranges, 0.0);
    }

    fn project(&mut self) {
        let ([left, right], half) = (self.ranges, self.least_gap / 2.0);
        let middle = ((self.tips[0] + self.tips[1]) / 2.0).max(left[0] + half).min(right[1] - half);
        self.tips[0] = self.tips[0].min(middle - half).max(left[0]).min(left[1]);
        self.tips[1] = self.tips[1].max(middle + half).max(right[0]).min(right[1]);
    }

    /// Shut, or open by at least `gap`, whichever is nearer.
    pub fn decided(mut self, gap: f64) -> Self {
        let [left, right] = self.ranges;
        let can_shut = right[0] <= left[1];
        if can_shut && (self.gap() < gap / 2.0 || right[1] - left[0] < gap) {
            self.tips = [((self.tips[0] + self.tips[1]) / 2.0).max(right[0]).min(left[1]); 2];
        } else {
            self.least_gap = gap;
            self.project();
        }
        self
    }
}

/// The range of each bank in a segment that starts at these tips. The banks share one, unless the opening is wider.
pub fn bank_ranges(collimator: &Collimator, tips: &[[f64; 2]]) -> [[f64; 2]; 2] {
    let (columns, [first, last]) = (collimator.map.columns as f64, collimator.overtravel());
    let span = collimator.in_places(collimator.machine.span_mm - ROUNDING_MM).min(columns);
    let open = tips.iter().filter(|tips| tips[1] > tips[0]);
    let [low, high] = open.fold([columns, 0.0], |[low, high], tips| [tips[0].min(low), tips[1].max(high)]);
    let room = if high - low > span { ROOM_TO_MOVE } else { 0.0 };
    let (low, high) = ((low - room).max(0.0), (high + room).min(columns));
    // Between two ranges that do not meet, every pair must stay open.
    let gap = collimator.in_places(collimator.machine.min_gap_mm + ROUNDING_MM);
    let is_covered = |run: &[f64; 2]| run[0] <= low + span && high - span <= run[1] && run[1] - run[0] >= gap;
    let may_part = collimator.strips.iter().all(|strip| strip.runs.iter().any(is_covered));
    let apart = (high - low - span).clamp(0.0, if may_part { columns } else { span });
    let start = ((low + high - span - apart) / 2.0).min(columns - span - apart).max(0.0);
    let start = start.min(last).max(first - span - apart);
    let right = (start + apart).max(first);
    let left_end = if may_part { start + span } else { (start + span).max(right) }.min(last);
    let right = if may_part { right } else { right.min(left_end) };
    [[start.max(left_end - span), left_end], [right, (start + apart + span).min(right + span)]]
}
