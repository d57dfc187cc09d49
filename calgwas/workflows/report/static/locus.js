// One locus: its region, coloured by linkage with the lead; its genes; and the lead's effect in each trait.

const LINKAGE_BANDS = [
  ["0.8 to 1", 0.8, "#d43f3a"],
  ["0.6 to 0.8", 0.6, "#eea236"],
  ["0.4 to 0.6", 0.4, "#5cb85c"],
  ["0.2 to 0.4", 0.2, "#46b8da"],
  ["under 0.2", 0, "#2b4a9b"],
  ["not measured", -1, "#b9c0c8"],
];
const LEAD_COLOUR = "#8e2fb8";
const KEY_ENTRY = 96; // pixels
const SET_ENTRY = 170;
const SET_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"];
const GENE_ROWS = 8;
const GENE_ROW_HEIGHT = 26;

/** The locus that a variant leads, or else a region round it, where linkage is not known. */
function locusOf(variant, run, trait) {
  const effects = [[trait.index, variant.beta, variant.error, variant.score]];
  const [low, high] = [Math.max(variant.position - run.flank, Math.min(variant.position, 0)), variant.position + run.flank];
  return trait.loci[variant.leads] ?? { lead: variant, low, high, linkage: null, effects };
}

/** It is part of the plot, so that a saved one has it. */
function drawKey(plot, entries, across, width, first = 0) {
  entries.forEach(([label, fill], index) => {
    const [x, y] = [14 + width * ((index + first) % across), 14 + 16 * Math.floor((index + first) / across)];
    plot.add("circle", { cx: x, cy: y - 4, r: 4, fill });
    plot.text(x + 7, y, label, { "text-anchor": "start", class: "key" });
  });
}

function drawRegion(svg, run, trait, locus) {
  const { genome } = run;
  const { lead, low, high } = locus;
  const isInside = (variant) => variant.chromosome === lead.chromosome && variant.position >= low && variant.position <= high;
  const variants = trait.points.concat(trait.variants).filter(isInside);
  const title = `Chromosome ${genome.labels[lead.chromosome]}`;
  const ticks = Math.min(8, widthOf(svg) / 90);
  const x = genome.mapped ? positionAxis(low, high, title, ticks) : linearAxis(low, high, "Row of the table", ticks);
  const y = scoreAxis(highest(variants.map((variant) => variant.score), run.significance + 0.5));
  const across = Math.floor((widthOf(svg) - 10) / KEY_ENTRY);
  const plot = new Plot(svg, 340, x, y, { above: locus.linkage ? 16 * Math.ceil((LINKAGE_BANDS.length + 1) / across) : 0 });
  if (locus.linkage) {
    plot.text(4, 14, "r² with the lead:", { "text-anchor": "start" });
    drawKey(plot, LINKAGE_BANDS.map(([label, , fill]) => [label, fill]), across, KEY_ENTRY, 1);
  }
  const linkageOf = (variant) => locus.linkage?.get(variant) ?? (locus.linkage && variant.score >= run.sketched ? 0 : -1);
  const mark = (variant) => {
    const r2 = linkageOf(variant);
    const linkage = variant === lead || r2 < 0 ? [] : [`r² with the lead: ${r2 ? `about ${r2.toFixed(1)}` : "under 0.2"}`];
    const tip = () => [...describeVariant(variant, trait, genome), ...linkage];
    return { x: plot.x(variant.position), y: plot.y(variant.score), tip, isLead: variant === lead };
  };
  plot.threshold(run.significance);
  const bandOf = (variant) => LINKAGE_BANDS.find(([, least]) => linkageOf(variant) >= least);
  for (const band of [...LINKAGE_BANDS].reverse()) {
    const own = variants.filter((variant) => variant !== lead && bandOf(variant) === band);
    plot.dots(own.map(mark), band[2], band[1] < 0 ? 5 : 8, { "data-linkage": band[0] });
  }
  const peak = mark(lead);
  plot.marks.push(peak);
  plot.add("path", { d: `M${peak.x} ${peak.y - 8}l7 8l-7 8l-7-8z`, fill: LEAD_COLOUR, stroke: "white" });
  plot.place(peak.x, [peak.y - 12, peak.y + 22], shorten(lead.name, 30), { class: "lead" });
  if (run.genes) drawGenes(plot, run.genes.filter((gene) => overlaps(gene, locus)), locus);
}

/** The likeliest members of each credible set that reaches into the region. */
function drawSets(svg, run, trait, { lead, low, high }) {
  const isInside = ([, position]) => position >= low && position <= high;
  const sets = trait.sets.filter(([chromosome, , , members]) => chromosome === lead.chromosome && members.some(isInside));
  const x = positionAxis(low, high, `Chromosome ${run.genome.labels[lead.chromosome]}`, Math.min(8, widthOf(svg) / 90));
  const across = Math.max(Math.floor((widthOf(svg) - 10) / SET_ENTRY), 1);
  const plot = new Plot(svg, 200, x, linearAxis(0, 1.05, "Inclusion probability", 4), { above: 16 * Math.ceil(sets.length / across) });
  if (!sets.length) plot.text(plot.width / 2, 70, "No credible set lies here.");
  const key = sets.map(([, signal, size], index) => [`Signal ${signal}, of ${count(size)} variant${size > 1 ? "s" : ""}`, SET_COLOURS[index % SET_COLOURS.length]]);
  drawKey(plot, key, across, SET_ENTRY);
  sets.forEach(([, signal, , members], index) => {
    const [name, fill] = key[index];
    const mark = ([id, position, pip]) => ({ x: plot.x(position), y: plot.y(pip), tip: () => [id, name, `Inclusion probability ${pip}`] });
    plot.dots(members.filter(isInside).map(mark), fill, 8, { "data-signal": signal });
  });
}

function overlaps([chromosome, start, end], { lead, low, high }) {
  return chromosome === lead.chromosome && start <= high && end >= low;
}

/** The nearest genes take the rows first, so that a crowded region loses only distant ones. */
function drawGenes(plot, genes, { lead, low, high }) {
  const distance = ([, start, end]) => Math.max(start - lead.position, lead.position - end, 0);
  const rows = [];
  let hidden = 0;
  for (const [, start, end, name, strand] of genes.sort((first, second) => distance(first) - distance(second))) {
    const [left, right] = [plot.x(Math.max(start, low)), plot.x(Math.min(end, high))];
    const text = { "+": `${shorten(name, 20)} →`, "-": `← ${shorten(name, 20)}` }[strand] ?? shorten(name, 20);
    const label = plot.text(0, 0, text, { class: "gene" });
    const half = label.getComputedTextLength() / 2;
    const middle = between((left + right) / 2, half, plot.width - half);
    const [from, to] = [Math.min(left, middle - half) - 4, Math.max(right, middle + half) + 4];
    let row = rows.findIndex((spans) => spans.every(([begins, ends]) => ends < from || begins > to));
    if (row < 0 && rows.length === GENE_ROWS) {
      hidden += 1;
      label.remove();
      continue;
    }
    if (row < 0) row = rows.push([]) - 1;
    rows[row].push([from, to]);
    const y = plot.bottom + 66 + GENE_ROW_HEIGHT * row;
    label.setAttribute("transform", `translate(${middle} ${y - 6})`);
    plot.line(left, y, Math.max(right, left + 2), y, COLOURS.dark, { "stroke-width": 4 });
    plot.marks.push({ x: middle, y: y - 6, tip: () => [name, `${count(start)} to ${count(end)}`] });
  }
  const end = plot.bottom + 58 + GENE_ROW_HEIGHT * rows.length;
  const none = `No ${lead.leads === undefined ? "coding " : ""}gene lies here.`;
  if (hidden || !genes.length) plot.text(plot.width / 2, end, hidden ? `Genes that do not fit: ${hidden}` : none);
  plot.resize(end + 6);
}

/** Traits have their own units, so the bars show z, the effect over its standard error. */
function fillEffects(body, run, locus) {
  const widest = highest(locus.effects.map(([, beta, error]) => Math.abs(beta / error) || 0), 2);
  body.replaceChildren();
  for (const [index, beta, error, score] of locus.effects) {
    const [trait, row] = [run.traits[index], body.insertRow()];
    const cells = [trait.name, `${trait.effect} ${effectText(trait, beta, error)}`, figure(error), pText(score)];
    for (const text of cells) Object.assign(row.insertCell(), { textContent: text, title: text });
    const bar = row.insertCell().appendChild(document.createElement("div"));
    const share = (50 * Math.abs(beta / error)) / widest;
    bar.className = "bar";
    bar.title = `z = ${figure(beta / error)}`;
    bar.style.width = `${share}%`;
    bar.style.marginLeft = `${beta < 0 ? 50 - share : 50}%`;
    bar.style.background = score >= run.significance ? COLOURS.orange : COLOURS.pale;
  }
}

function drawLocus(panel, run, trait, locus) {
  const { lead } = locus;
  panel.hidden = false;
  const place = `chromosome ${run.genome.labels[lead.chromosome]}${run.genome.mapped ? ` at ${count(lead.position)}` : ""}`;
  panel.querySelector("h3").textContent = `${lead.name}, on ${place}`;
  panel.querySelector(".alleles").textContent = lead.alleles;
  drawRegion(panel.querySelector("svg"), run, trait, locus);
  for (const svg of panel.querySelectorAll("svg.sets")) drawSets(svg, run, trait, locus);
  if (run.cohorts) drawForest(panel.querySelector("svg.forest").parentNode, run, trait, locus);
  else fillEffects(panel.querySelector(".effects tbody"), run, locus);
}
