// Finding a plotted variant of one trait: by its name, its position, or a gene.

const MOST_SUGGESTED = 5;
const plainName = (name) => name.toLowerCase().replace(/^chr/, "").replace(/^0+(?=\d)/, "");

function chromosomeNamed(name, { labels, names }) {
  const known = [...names, ...labels.map((label, code) => [label, code])];
  return known.find(([other]) => plainName(other) === plainName(name))?.[1];
}

function nearestVariant(variants, chromosome, position) {
  const gap = (variant) => Math.abs(variant.position - position);
  const own = variants.filter((variant) => variant.chromosome === chromosome);
  return own.reduce((best, variant) => (gap(variant) < gap(best) ? variant : best), own[0]);
}

const strongest = (variants) => variants.reduce((best, variant) => (variant.score > best.score ? variant : best), variants[0]);

/** The strongest variant of a stretch, or else the nearest to it. */
function findStretch(variants, chromosome, start, end, what) {
  const inside = variants.filter((one) => one.chromosome === chromosome && one.position >= start && one.position <= end);
  const variant = strongest(inside) ?? nearestVariant(variants, chromosome, (start + end) / 2);
  if (!variant) return { message: "No variant of that chromosome is plotted." };
  if (!inside.length) return { variant, message: `None is plotted ${what}. The nearest is ${variant.name}, at ${count(variant.position)}.` };
  return { variant, message: start === end ? `Found ${variant.name}.` : `The strongest ${what} is ${variant.name}.` };
}

/** It gives a `message`, and either the `variant` or some `suggestions`. */
function findVariant(text, run, trait) {
  const wanted = text.toLowerCase();
  const named = strongest(trait.variants.filter((variant) => variant.name.toLowerCase() === wanted));
  if (named) return { variant: named, message: `Found ${named.name}.` };
  const [, name, start, end] = wanted.replaceAll(",", "").match(/^([^\s:]+?)[\s:]+(\d+)(?:\s*[-–]\s*(\d+))?(?::[a-z:]*)?$/) ?? [];
  if (name && run.genome.mapped) {
    const chromosome = chromosomeNamed(name, run.genome);
    if (chromosome === undefined) return { message: `There is no chromosome ${name}.` };
    return findStretch(trait.variants, chromosome, Number(start), Number(end ?? start), "there");
  }
  const gene = run.genes?.find((one) => one[3].toLowerCase() === wanted);
  if (gene) return findStretch(trait.variants, ...gene.slice(0, 3), `in ${gene[3]}`);
  const alike = trait.variants.filter((variant) => variant.name.toLowerCase().includes(wanted));
  const suggestions = alike.sort((first, second) => second.score - first.score).slice(0, MOST_SUGGESTED);
  if (suggestions.length) return { suggestions, message: `${count(alike.length)} names hold that, such as` };
  return { message: "No plotted variant has that name. The trait's table has them all, and a position finds the nearest." };
}

/** What is typed is opened at once. Enter also scrolls to it. */
function wireSearch(form, run, trait, open, visit) {
  const [input, status] = [form.querySelector("input"), form.querySelector("[role=status]")];
  const search = (show) => {
    const text = input.value.trim();
    const { variant, message = "", suggestions = [] } = text ? findVariant(text, run, trait) : {};
    const buttons = suggestions.map((one) =>
      Object.assign(document.createElement("button"), { type: "button", textContent: one.name, onclick: () => visit(one) }),
    );
    status.replaceChildren(message, ...buttons);
    if (variant) show(variant);
  };
  input.oninput = () => search(open);
  form.onsubmit = (event) => {
    event.preventDefault();
    search(visit);
  };
}
