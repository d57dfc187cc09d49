// What all plots share: axes, marks, labels and the tooltip. Text is always set as text, and never as markup.

const COLOURS = { dark: "#1f4e79", pale: "#7fa9cf", orange: "#d9730d", green: "#2a9d8f", grey: "#9aa3ad" };
const KNEE = 10; // of −log10 p: a tall axis is logarithmic above it
const TALL = 30;
const Z_95 = 1.959964;
const CROWD = 2000;
const REACH = 12; // pixels, from the pointer to a mark

const count = (number) => number.toLocaleString("en");
const figure = (number) => (number === null ? "NA" : String(Number(number.toPrecision(3))).replace("-", "−"));
const highest = (values, least = -Infinity) => values.reduce((most, value) => Math.max(most, value), least);
const lowest = (values) => values.reduce((least, value) => Math.min(least, value), Infinity);
const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const shortenMiddle = (text, half) => (text.length > 2 * half ? `${text.slice(0, half - 1)}…${text.slice(-half)}` : text);
const widthOf = (svg) => Math.max(svg.parentNode.clientWidth, 280); // a hidden frame has no width
const between = (value, low, high) => Math.min(Math.max(value, low), high);

function pText(score) {
  if (score < 3) return (10 ** -score).toPrecision(2);
  const [mantissa, power] = (10 ** (Math.ceil(score) - score)).toExponential(1).split("e");
  return `${mantissa}e${Number(power) - Math.ceil(score)}`;
}

function roundTicks(low, high, wanted) {
  const rough = (high - low) / wanted;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(12)));
}

function linearAxis(low, high, title, wanted = 6) {
  if (!(high > low)) [low, high] = [low - 1, low + 1];
  const ticks = roundTicks(low, high, wanted).map((value) => [value, String(value).replace("-", "−")]);
  return { low, high, title, ticks, warp: (value) => value };
}

function scoreAxis(top, title = "−log₁₀ p") {
  if (top <= TALL) return linearAxis(0, top * 1.1, title);
  const warp = (score) => (score <= KNEE ? score : KNEE * (1 + Math.log(score / KNEE)));
  const values = [0, 5, ...[1, 2, 3, 4, 5].flatMap((power) => [1, 2, 5].map((factor) => factor * 10 ** power))];
  const ticks = values.filter((value) => value <= top * 1.3).map((value) => [value, String(value)]);
  return { low: 0, high: top * 1.3, title: `${title} (compressed above ${KNEE})`, ticks, warp };
}

function positionAxis(low, high, title, wanted) {
  const [unit, name] = high - low > 1e5 ? [1e6, "Mb"] : high - low > 1e3 ? [1e3, "kb"] : [1, "bp"];
  const axis = linearAxis(low, high, `${title} (${name})`, wanted);
  return { ...axis, ticks: axis.ticks.map(([value]) => [value, String(Number((value / unit).toPrecision(10)))]) };
}

class Plot {
  /** `above` is room for a key, and `left` is room for the ticks. */
  constructor(svg, height, x, y, { left = 54, above = 0 } = {}) {
    const width = widthOf(svg);
    Object.assign(this, { svg, width, left, right: width - 14, top: 12 + above, bottom: height + above - 44, marks: [], taken: [] });
    const scale = ({ low, high, warp }, from, to) => (value) =>
      from + ((warp(value) - warp(low)) / (warp(high) - warp(low))) * (to - from);
    this.x = scale(x, this.left, this.right);
    this.y = scale(y, this.bottom, this.top);
    svg.replaceChildren();
    this.resize(height + above);
    this.drawAxes(x, y);
    svg.onpointermove = (event) => this.hover(event);
    svg.onpointerleave = () => showTip(null);
    svg.onclick = (event) => this.nearest(event)?.open?.();
  }

  resize(height) {
    this.svg.setAttribute("viewBox", `0 0 ${this.width} ${height}`);
  }

  add(name, attributes) {
    const element = document.createElementNS(this.svg.namespaceURI, name);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    return this.svg.appendChild(element);
  }

  text(x, y, content, attributes = {}) {
    const element = this.add("text", { x, y, "text-anchor": "middle", ...attributes });
    element.textContent = content;
    return element;
  }

  line(x1, y1, x2, y2, stroke, attributes = {}) {
    return this.add("line", { x1, y1, x2, y2, stroke, ...attributes });
  }

  drawAxes(x, y) {
    for (const [value, label] of y.ticks) {
      this.line(this.left, this.y(value), this.right, this.y(value), "#edf0f3");
      this.text(this.left - 6, this.y(value) + 4, label, { "text-anchor": "end" });
    }
    for (const [value, label] of x.ticks) {
      this.line(this.x(value), this.bottom, this.x(value), this.bottom + 4, COLOURS.grey);
      this.text(this.x(value), this.bottom + 16, label, { class: "tick" });
    }
    this.add("path", { d: `M${this.left} ${this.top}V${this.bottom}H${this.right}`, fill: "none", stroke: COLOURS.grey });
    this.text((this.left + this.right) / 2, this.bottom + 40, x.title);
    this.text(0, 0, y.title, { transform: `translate(12 ${(this.top + this.bottom) / 2}) rotate(-90)` });
  }

  /** Marks are {x, y} in pixels, and may have `tip` and `open`. One path draws them all, which keeps zooming quick. */
  dots(marks, stroke, size, attributes = {}) {
    const step = marks.length > CROWD ? 1.5 : 0.25; // pixels, within which marks are drawn as one
    const places = new Map(marks.map((mark) => [Math.round(mark.x / step) * 4096 + Math.round(mark.y / step), mark]));
    const d = [...places.values()].map(({ x, y }) => `M${x.toFixed(1)} ${y.toFixed(1)}h0`).join("");
    this.marks = this.marks.concat(marks.filter((mark) => mark.tip));
    return this.add("path", { d, stroke, "stroke-width": size, "stroke-linecap": "round", ...attributes });
  }

  threshold(score) {
    this.line(this.left, this.y(score), this.right, this.y(score), COLOURS.orange, { class: "threshold", "stroke-dasharray": "5 4" });
  }

  /** Write a label at the first of some heights where it covers no other. */
  place(x, heights, content, attributes) {
    const element = this.text(x, 0, content, attributes);
    const half = element.getComputedTextLength() / 2 + 2;
    x = between(x, this.left + half - 2, this.width - half);
    const isFree = (y) => !this.taken.some((box) => Math.abs(box.y - y) < 12 && Math.abs(box.x - x) < box.half + half);
    const y = heights.find((height) => height > 9 && isFree(height));
    if (y === undefined) return element.remove();
    this.taken.push({ x, y, half });
    element.setAttribute("x", x);
    element.setAttribute("y", y);
    return element;
  }

  legend(entries, x = this.left + 14) {
    entries.forEach(([label, fill], row) => {
      this.add("circle", { cx: x, cy: this.top + 10 + 16 * row, r: 4, fill });
      this.text(x + 9, this.top + 14 + 16 * row, label, { "text-anchor": "start", class: "legend" });
    });
  }

  pointer(event) {
    return new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
  }

  /** A lead variant wins over its neighbours, which are often a pixel away. */
  nearest(event) {
    const { x, y } = this.pointer(event);
    let [best, least] = [null, REACH];
    for (const mark of this.marks) {
      if (Math.abs(mark.x - x) > 2 * REACH) continue;
      const distance = Math.hypot(mark.x - x, mark.y - y) - (mark.isLead ? 4 : 0);
      if (distance < least) [best, least] = [mark, distance];
    }
    return best;
  }

  hover(event) {
    const mark = this.nearest(event);
    this.svg.style.cursor = mark?.open ? "pointer" : "";
    showTip(mark?.tip(), event);
  }
}

function showTip(lines, event) {
  const tip = document.getElementById("tip");
  tip.hidden = !lines;
  if (!lines) return;
  tip.textContent = lines.join("\n");
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 4)}px`;
}

/** An effect and its 95% interval, on the scale that the trait is read on. */
function effectText({ ratio }, beta, error) {
  const shown = (value) => figure(ratio ? Math.exp(value) : value);
  return `${shown(beta)} (${shown(beta - Z_95 * error)} to ${shown(beta + Z_95 * error)})`;
}

function describeVariant(variant, trait, genome) {
  const chromosome = `Chromosome ${genome.labels[variant.chromosome]}`;
  const p = `p = ${pText(variant.score)}`;
  if (variant.name === undefined) return [genome.mapped ? `${chromosome}, near ${count(variant.position)}` : chromosome, p];
  const effect = figure(trait.ratio ? Math.exp(variant.beta) : variant.beta);
  const place = genome.mapped ? `${chromosome}: ${count(variant.position)}` : chromosome;
  const error = `Standard error ${figure(variant.error)}${trait.ratio ? ", of its logarithm" : ""}`;
  return [variant.name, place, p, `${trait.effect} ${effect}, alleles ${variant.alleles}`, error];
}
