// A pooled variant's effect in each cohort, and in all of them.

const FOREST_ROW = 20; // pixels
const FOREST_NAMES = 130;

/** Ratios lie on a logarithmic axis. */
function effectAxis(low, high, { effect, ratio }) {
  if (!ratio) return linearAxis(low, high, effect, 4);
  const values = new Set(roundTicks(low, high, 4).map((value) => Number(Math.exp(value).toPrecision(high - low > 0.5 ? 2 : 3))));
  const ticks = [...values].map((value) => [Math.log(value), String(value)]).filter(([at]) => at >= low && at <= high);
  return { low, high, title: effect, ticks, warp: (value) => value };
}

function drawForest(figureElement, run, trait, { lead, forest }) {
  const cohorts = forest ? forest.cohorts.map((effect, index) => [run.cohorts[index], effect]) : [];
  const rows = [...cohorts, ["Fixed effects", [lead.beta, lead.error]], ...(forest ? [["Random effects", forest.random]] : [])];
  const ends = rows.flatMap(([, effect]) => (effect ? [effect[0] - Z_95 * effect[1], effect[0] + Z_95 * effect[1]] : []));
  const [low, high] = [lowest([0, ...ends]), highest(ends, 0)];
  const x = effectAxis(low - (high - low) / 20, high + (high - low) / 20, trait);
  const y = { low: rows.length - 0.5, high: -0.5, title: "", warp: (row) => row, ticks: rows.map(([name], row) => [row, shortenMiddle(name, 9)]) };
  const plot = new Plot(figureElement.querySelector("svg"), 60 + FOREST_ROW * rows.length, x, y, { left: FOREST_NAMES });
  plot.line(plot.x(0), plot.top, plot.x(0), plot.bottom, COLOURS.grey, { "stroke-dasharray": "5 4" });
  const least = lowest(cohorts.map(([, effect]) => effect?.[1] ?? Infinity));
  rows.forEach(([name, effect], row) => {
    const at = plot.y(row);
    if (!effect) return plot.text(plot.left + 6, at + 4, "lacks it", { "text-anchor": "start", class: "key" });
    const [left, middle, right] = [-Z_95, 0, Z_95].map((z) => plot.x(effect[0] + z * effect[1]));
    plot.marks.push({ x: middle, y: at, tip: () => [name, `${trait.effect} ${effectText(trait, ...effect)}`] });
    if (row >= cohorts.length) return plot.add("path", { d: `M${left} ${at}L${middle} ${at - 6}L${right} ${at}L${middle} ${at + 6}z`, fill: COLOURS.orange, class: "pooled" });
    const side = Math.max((12 * least) / effect[1], 3); // its area is its weight
    plot.line(left, at, right, at, COLOURS.dark);
    plot.add("rect", { x: middle - side / 2, y: at - side / 2, width: side, height: side, fill: COLOURS.dark, class: "cohort" });
  });
  const isJudged = forest && forest.i_squared !== null;
  const text = isJudged ? `Heterogeneity has p = ${figure(forest.p_heterogeneity)} and I² = ${Math.round(100 * forest.i_squared)}%.` : "";
  figureElement.querySelector(".heterogeneity").textContent = text;
}
