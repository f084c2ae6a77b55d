// The range of dose that pictures show. Without a limit on it, one hot spot could flatten all the rest.

/** Doses past this many times the reference are off the scale. */
const HEADROOM = 1.6;

/**
 * `reference` is the highest dose that the model names or that half of any structure gets, which is
 * the main target's. `hot` is the hottest structure, if that is off the scale.
 * @param {Model} model @param {Omit<Plan, "dvh">} plan
 */
export function doseScale(model, { structures, goals }) {
  const terms = [...(model.objectives ?? []), ...(model.constraints ?? [])];
  const asked = [...goals, ...terms].map((item) => Number(item.dose ?? 0));
  const byHeat = Object.entries(structures).sort((a, b) => b[1].max - a[1].max);
  const highest = byHeat[0]?.[1].max ?? 0;
  const reference = Math.min(highest, Math.max(0, ...asked, ...byHeat.map((entry) => entry[1].D50))) || highest;
  const top = Math.min(highest, HEADROOM * reference);
  return { reference, top, hot: top < highest ? { name: byHeat[0][0], dose: highest } : undefined };
}
