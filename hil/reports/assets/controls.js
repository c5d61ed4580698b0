// Builds the plots, and ties the buttons, the wheel and the tables to them.

const runs = [...document.querySelectorAll(".plots")].map((box) => new Run(box));
const chips = [...document.querySelectorAll("#inverters button")];
const section = document.getElementById("plots");
const shortest = 5 * Math.min(...runs.map((run) => run.period_s));
const whole = Math.max(shortest, ...runs.map((run) => run.end_s));

function zoom(start, end) {
  const length = Math.min(Math.max(end - start, shortest), whole);
  view.start = Math.min(Math.max(start, 0), whole - length);
  view.end = view.start + length;
  Object.assign(section.dataset, { start: view.start, end: view.end });
  document.getElementById("whole").disabled = length === whole;
  for (const { chart } of view.plots) chart?.setScale("x", { min: view.start, max: view.end });
}

function choose(inverter) {
  view.inverter = inverter;
  for (const chip of chips) chip.setAttribute("aria-pressed", chip.dataset.inverter === inverter);
  for (const plot of view.plots) if (plot.perInverter || plot instanceof OverlaidPlot) plot.lines = plot.makeLines();
  for (const plot of view.plots) plot.draw();
}

function showMoment({ inverter, start, end }) {
  const around = Math.max(1.5, 0.2 * (end - start), ...runs.map((run) => 10 * run.slice_s));
  zoom(Number(start) - around, Number(end) + around);
  if (view.inverters.includes(inverter)) choose(inverter);
  section.scrollIntoView();
}

function onWheel(event) {
  const over = event.target.closest(".u-over");
  if (!over || !(event.ctrlKey || event.metaKey || event.shiftKey)) return;
  event.preventDefault();
  const length = view.end - view.start;
  const turn = Math.max(-1, Math.min(1, (event.deltaY || event.deltaX) / 100));
  if (event.shiftKey) return zoom(view.start + 0.15 * turn * length, view.end + 0.15 * turn * length);
  const { left, width } = over.getBoundingClientRect();
  const share = (event.clientX - left) / width;
  const growth = length * (1.4 ** turn - 1);
  zoom(view.start - share * growth, view.end + (1 - share) * growth);
}

function filterEvents(box) {
  const table = box.closest(".kinds").parentElement.querySelector(".events");
  for (const row of table.querySelectorAll(`tr[data-kind="${box.value}"]`)) row.hidden = !box.checked;
}

view.fit = document.getElementById("fit").checked;
view.inverters = chips.map((chip) => chip.dataset.inverter);
view.inverter = chips.find((chip) => chip.getAttribute("aria-pressed") === "true").dataset.inverter;
const benchEvents = runs.some((run) => run.lanes.subarray(run.inverters.length * run.slices).some(Boolean));
const timed = runs.some((run) => run.box.dataset.clock === "real");
const lanes = [...view.inverters, ...(benchEvents ? [""] : []), ...(runs.some((run) => run.windows.length) ? [WINDOW_LANE] : [])];
const overlay = document.getElementById("overlay");
const runBoxes = [...document.querySelectorAll(".runs input")];
view.plots = [
  ...(overlay ? overlaidPlots(overlay, runs, runBoxes) : []),
  ...runs.filter((run) => !run.box.closest("[hidden]")).flatMap((run) => plotsOf(run, lanes, timed)),
];
zoom(0, whole);
for (const plot of view.plots) plot.draw();

for (const chip of chips) {
  chip.firstElementChild.style.background = colourOf(chip.dataset.inverter);
  chip.onclick = () => choose(chip.dataset.inverter);
}
for (const picture of document.querySelectorAll(".plane, .inverter[data-inverter]")) {
  picture.style.setProperty("--own", colourOf(picture.dataset.inverter));
  picture.onclick = () => {
    choose(picture.dataset.inverter);
    section.scrollIntoView();
  };
}
for (const link of document.querySelectorAll("button.time")) link.onclick = () => showMoment(link.dataset);
for (const box of document.querySelectorAll(".kinds input")) box.onchange = () => filterEvents(box);
for (const box of runBoxes) box.onchange = () => choose(view.inverter);
document.getElementById("whole").onclick = () => zoom(0, whole);
document.getElementById("fit").onchange = (event) => {
  view.fit = event.target.checked;
  choose(view.inverter);
};
section.addEventListener("wheel", onWheel, { passive: false });

// At their width on the screen, the plots would make the browser shrink the whole printed page.
const PAPER_WIDTH = 700;
let printing = false;

function resizePlots() {
  for (const { chart, figure, height } of view.plots) chart.setSize({ width: printing ? PAPER_WIDTH : figure.clientWidth, height });
}

for (const name of ["beforeprint", "afterprint"]) {
  addEventListener(name, () => {
    printing = name === "beforeprint";
    resizePlots();
  });
}
new ResizeObserver(resizePlots).observe(section);
