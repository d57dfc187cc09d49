// The page: unpacking its data, showing one trait at a time, and sorting and filtering its tables.

/** Each element's data are JSON, gzipped, so that a trait costs nothing until it is shown. */
async function unpack(element) {
  const bytes = Uint8Array.from(atob(element.dataset.packed.split(",")[1]), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

/** From columns to objects. A position is stored as the step from the one before, and a score as a multiple. */
function variantsOf({ steps, scores, position_unit, score_unit, ...columns }) {
  const [names, variants] = [Object.keys(columns), []];
  let position = 0;
  steps.forEach((step, index) => {
    position += step * position_unit;
    const variant = { position, score: scores[index] * score_unit };
    for (const name of names) variant[name] = columns[name][index];
    variants.push(variant);
  });
  return variants;
}

async function loadTrait(section, run) {
  const packed = await unpack(section);
  const variants = variantsOf(packed.variants);
  const loci = packed.loci.map((locus) => ({
    ...locus,
    lead: variants[locus.lead],
    linkage: locus.linkage && new Map(locus.linkage.map(([index, r2]) => [variants[index], r2])),
  }));
  loci.forEach(({ lead }, index) => (lead.leads = index));
  const index = Number(section.dataset.trait);
  return { ...run.traits[index], index, chosen: loci[0]?.lead, points: variantsOf(packed.points), variants, loci, qq: packed.qq, sets: packed.sets };
}

/** Scroll a row's table to it, and leave the page where it is. */
function reveal(row) {
  const box = row?.closest(".scroll");
  if (!box) return;
  const [own, frame] = [row, box].map((element) => element.getBoundingClientRect());
  const top = frame.top + box.querySelector("thead").offsetHeight;
  if (own.top < top || own.bottom > frame.top + box.clientHeight) box.scrollTop += own.top - top;
}

/** It returns the function that draws the section. */
async function prepareTrait(section, run) {
  const trait = await loadTrait(section, run);
  const panel = section.querySelector(".locus");
  const rows = [...section.querySelectorAll(".loci tbody tr")];
  const drawChosen = () => {
    rows.forEach((row, index) => row.classList.toggle("chosen", index === trait.chosen.leads));
    if (trait.chosen) drawLocus(panel, run, trait, locusOf(trait.chosen, run, trait));
  };
  const open = (variant) => {
    trait.chosen = variant;
    manhattan.follow(variant);
    drawChosen();
    reveal(rows[variant.leads]);
  };
  const visit = (variant) => {
    open(variant);
    showTip(null);
    panel.scrollIntoView({ block: "nearest" });
  };
  const followZoom = () => {
    rows.forEach((row, index) => row.classList.toggle("outside", !manhattan.shows(trait.loci[index].lead)));
    reveal(section.querySelector(".loci tbody tr:not(.outside)"));
  };
  const manhattan = new Manhattan(section.querySelector(".manhattan"), run, trait, visit, followZoom);
  rows.forEach((row, index) => row.addEventListener("click", () => visit(trait.loci[index].lead)));
  wireSearch(section.querySelector(".search"), run, trait, open, visit);
  const cut = section.querySelector(".qq input");
  cut.onchange = () => drawQQ(section.querySelector(".qq svg"), trait.qq, cut.checked ? run.significance : Infinity);
  return () => {
    manhattan.draw();
    drawChosen();
    cut.onchange();
  };
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const compare = (first, second) => {
    if (!("key" in first.dataset)) return sign * first.textContent.localeCompare(second.textContent, "en", { numeric: true });
    const [isBlank, otherIsBlank] = [first, second].map((cell) => cell.dataset.key === "");
    return isBlank || otherIsBlank ? isBlank - otherIsBlank : sign * (first.dataset.key - second.dataset.key);
  };
  const column = heading.cellIndex;
  body.append(...[...body.rows].sort((first, second) => compare(first.cells[column], second.cells[column])));
}

function wireTables() {
  for (const button of document.querySelectorAll("th button")) button.parentNode.onclick = () => sortBy(button.parentNode);
  for (const input of document.querySelectorAll("#find-trait")) {
    input.oninput = () => {
      const wanted = input.value.trim().toLowerCase();
      for (const row of input.nextElementSibling.querySelector("tbody").rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
    };
  }
}

async function start() {
  wireTables();
  const run = await unpack(document.body);
  const sections = [...document.querySelectorAll("section.trait")];
  const [chooser, prepared] = [document.getElementById("chooser"), new Map()];
  const linked = () => sections.find((section) => `#${section.dataset.anchor}` === location.hash);
  let shown = linked() ?? sections[0];
  const draw = async () => {
    const section = shown;
    document.body.setAttribute("aria-busy", "true");
    chooser.value = section.dataset.anchor;
    if (!prepared.has(section)) prepared.set(section, prepareTrait(section, run));
    const drawTrait = await prepared.get(section);
    if (section !== shown) return;
    const scrolled = scrollY; // the page is shorter until the plots are drawn
    for (const other of sections) other.hidden = other !== section;
    for (const svg of document.querySelectorAll("svg[data-plot]")) CHECK_PLOTS[svg.dataset.plot](svg, run.checks);
    drawTrait();
    scrollTo(scrollX, scrolled);
    document.body.setAttribute("aria-busy", "false");
  };
  // Following a link would move the page and the focus, so the chooser only rewrites the address.
  chooser.onchange = () => {
    history.replaceState(null, "", `#${chooser.value}`);
    shown = linked();
    draw();
  };
  addEventListener("hashchange", async () => {
    if (!linked()) return;
    shown = linked();
    await draw();
    shown.scrollIntoView();
    shown.querySelector("h2").focus({ preventScroll: true });
  });
  let width = document.body.clientWidth;
  addEventListener("resize", () => {
    if (width !== document.body.clientWidth) draw();
    width = document.body.clientWidth;
  });
  await draw();
  linked()?.scrollIntoView();
}

start();
