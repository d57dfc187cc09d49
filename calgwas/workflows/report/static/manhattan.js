// The Manhattan plot. Its x is a place along the whole genome, and `view` is the stretch that is shown.

const FEWEST_PEAK_LABELS = 3;
const MOST_PEAK_LABELS = 30;
const PEAK_WIDTH = 20; // pixels, within which only the strongest lead is named
const NARROWEST_VIEW = 20;

class VariantMark {
  constructor(owner, variant, x, y) {
    this.owner = owner;
    this.variant = variant;
    this.x = x;
    this.y = y;
    this.isLead = variant.leads !== undefined;
  }

  tip() {
    return describeVariant(this.variant, this.owner.trait, this.owner.genome);
  }

  /** A click opens the locus that the variant leads, or the strongest in whose region it lies, or else its own region. */
  get open() {
    const { chromosome, position, leads, name } = this.variant;
    const { loci } = this.owner.trait;
    const locus = loci[leads] ?? loci.find((one) => overlaps([chromosome, position, position], one));
    return locus || name !== undefined ? () => this.owner.openVariant(locus?.lead ?? this.variant) : null;
  }
}

class Manhattan {
  constructor(figureElement, { genome, significance }, trait, openVariant, onZoom) {
    Object.assign(this, { svg: figureElement.querySelector("svg"), genome, significance, trait, openVariant, onZoom });
    this.whole = [0, genome.edges.at(-1)];
    this.view = this.whole;
    this.variants = trait.points.concat(trait.variants);
    this.top = highest(this.variants.map((variant) => variant.score), this.significance + 0.5);
    const scaled = (factor) => () => {
      const [low, high] = this.view;
      const lead = trait.chosen ? this.along(trait.chosen) : -1;
      const middle = factor < 1 && lead >= low && lead <= high ? lead : (low + high) / 2;
      this.zoom(middle - ((high - low) * factor) / 2, middle + ((high - low) * factor) / 2);
    };
    const actions = { in: scaled(1 / 3), out: scaled(3), whole: () => this.zoom(...this.whole) };
    for (const button of figureElement.querySelectorAll("[data-zoom]")) button.onclick = actions[button.dataset.zoom];
    this.svg.onpointerdown = (event) => this.drag(event);
    this.svg.ondblclick = actions.whole;
  }

  along({ chromosome, position }) {
    const { edges, offsets } = this.genome;
    return between(offsets[chromosome] + position, edges[chromosome], edges[chromosome + 1]);
  }

  zoom(low, high) {
    const span = between(high - low, NARROWEST_VIEW, this.whole[1]);
    low = between(low, 0, this.whole[1] - span);
    this.view = [low, low + span];
    this.draw();
    this.onZoom();
  }

  shows(variant) {
    return this.along(variant) >= this.view[0] && this.along(variant) <= this.view[1];
  }

  /** Draw again, moving the view to the variant if it lies outside. */
  follow(variant) {
    const half = (this.view[1] - this.view[0]) / 2;
    if (variant && !this.shows(variant)) this.zoom(this.along(variant) - half, this.along(variant) + half);
    else this.draw();
  }

  drag(start) {
    if (start.button !== 0) return;
    const { plot, view } = this;
    const at = (event) => between(plot.pointer(event).x, plot.left, plot.right);
    const place = (x) => view[0] + ((x - plot.left) / (plot.right - plot.left)) * (view[1] - view[0]);
    const [from, listening] = [at(start), new AbortController()];
    const band = plot.add("rect", { y: plot.top, height: plot.bottom - plot.top, class: "band" });
    const move = (event) => {
      band.setAttribute("x", Math.min(from, at(event)));
      band.setAttribute("width", Math.abs(at(event) - from));
    };
    const stop = (event) => {
      listening.abort();
      band.remove();
      if (event.type !== "pointerup" || Math.abs(at(event) - from) < 6) return;
      this.zoom(place(Math.min(from, at(event))), place(Math.max(from, at(event))));
      const click = this.svg.onclick;
      this.svg.onclick = null; // the click that ends a drag opens nothing
      setTimeout(() => (this.svg.onclick ??= click));
    };
    for (const [type, listener] of [["pointermove", move], ["pointerup", stop], ["pointercancel", stop]]) {
      addEventListener(type, listener, { signal: listening.signal });
    }
  }

  /** Within one chromosome, the axis shows positions. */
  axis(shown) {
    const [low, high] = this.view;
    if (shown.length > 1 || !this.genome.mapped) return { ...linearAxis(low, high, "Chromosome"), ticks: [] };
    const offset = this.genome.offsets[shown[0]];
    const axis = positionAxis(low - offset, high - offset, `Chromosome ${this.genome.labels[shown[0]]}`, 8);
    const ticks = axis.ticks.filter(([value]) => value >= 0).map(([value, label]) => [value + offset, label]);
    return { ...axis, low, high, ticks };
  }

  draw() {
    const { genome, trait } = this;
    const [low, high] = this.view;
    const shown = [...genome.labels.keys()].filter((code) => genome.edges[code + 1] > low + 0.5 && genome.edges[code] < high - 0.5);
    const axis = this.axis(shown);
    const plot = (this.plot = new Plot(this.svg, 380, axis, scoreAxis(this.top)));
    const layers = [[], [], []];
    for (const variant of this.variants) {
      const along = this.along(variant);
      if (along < low || along > high) continue;
      const isUnplaced = genome.mapped && variant.position <= 0 && variant.name !== undefined;
      layers[isUnplaced ? 2 : variant.chromosome % 2].push(new VariantMark(this, variant, plot.x(along), plot.y(variant.score)));
    }
    [COLOURS.dark, COLOURS.pale, COLOURS.grey].forEach((colour, layer) => plot.dots(layers[layer], colour, 5));
    plot.threshold(this.significance);
    if (trait.chosen && this.shows(trait.chosen)) {
      plot.add("circle", { cx: plot.x(this.along(trait.chosen)), cy: plot.y(trait.chosen.score), r: 6, class: "chosen" });
    }
    if (axis.ticks.length === 0) this.labelChromosomes(shown);
    this.labelPeaks();
  }

  labelChromosomes(shown) {
    const { plot, genome, view } = this;
    for (const code of shown) {
      const [from, to] = [genome.edges[code], genome.edges[code + 1]];
      const [left, right] = [plot.x(Math.max(from, view[0])), plot.x(Math.min(to, view[1]))];
      if (right - left < 1) continue;
      const rows = [plot.bottom + 14, plot.bottom + 27];
      const label = plot.place((left + right) / 2, rows, shortenMiddle(genome.labels[code], 10), { class: "chromosome" });
      label?.addEventListener("click", (event) => {
        event.stopPropagation();
        this.zoom(from, to);
      });
    }
  }

  labelPeaks() {
    const { plot, trait, view } = this;
    const isZoomed = view[1] - view[0] < this.whole[1];
    const labelled = [];
    trait.loci.forEach(({ lead, label }, index) => {
      const along = this.along(lead);
      if (along < view[0] || along > view[1]) return;
      const [x, y] = [plot.x(along), plot.y(lead.score)];
      if (labelled.length >= MOST_PEAK_LABELS || (lead.score < this.significance && !isZoomed && index >= FEWEST_PEAK_LABELS)) return;
      if (labelled.some((other) => Math.abs(other - x) < PEAK_WIDTH)) return;
      const element = plot.place(x, [y - 9], shorten(label, 20), { class: "peak" });
      if (!element) return;
      labelled.push(x);
      plot.dots([{ x, y }], COLOURS.orange, 6);
      element.addEventListener("click", (event) => {
        event.stopPropagation();
        this.openVariant(lead);
      });
    });
  }
}
