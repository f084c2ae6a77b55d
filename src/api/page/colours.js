// Colours that stay apart with every kind of colour blindness. Nothing is told by colour alone.

/** Paul Tol's "muted" scheme without its palest, and black; dashes mark further rounds. */
const LINES = ["#cc6677", "#332288", "#117733", "#aa4499", "#44aa99", "#999933", "#882255", "#66b2dd", "#000000"];
const DASHES = ["none", "9 4", "9 3 2 3"];
/** Samples of viridis (Smith and van der Walt), whose lightness rises evenly. */
const RAMP = [
  [68, 1, 84],
  [72, 40, 120],
  [62, 74, 137],
  [49, 104, 142],
  [38, 130, 142],
  [31, 158, 137],
  [53, 183, 121],
  [109, 205, 89],
  [180, 222, 44],
  [253, 231, 37],
];

/** @param {number} index @returns {Pen} */
export function pen(index) {
  return { colour: LINES[index % LINES.length], dash: DASHES[Math.floor(index / LINES.length) % DASHES.length] };
}

/** Red, green and blue. @param {number} share  from 0 to 1 */
export function ramp(share) {
  const place = Math.min(1, Math.max(0, share || 0)) * (RAMP.length - 1);
  const low = Math.min(RAMP.length - 2, Math.floor(place));
  return RAMP[low].map((value, channel) => Math.round(value + (place - low) * (RAMP[low + 1][channel] - value)));
}
