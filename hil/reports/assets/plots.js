// One plot of one run. Plots with the same title share a vertical scale, and all share the time axis.

const COLOURS = ["#0072b2", "#e08600", "#009e73", "#b5569a", "#5c4b9e", "#8a6d3b", "#3fb2d9", "#6b7b16"];
const INK = "#1c2430";
const MUTED = "#596577";
const BANDS = { box: "rgba(23, 160, 90, 0.10)", bounds: "rgba(23, 160, 90, 0.18)" };
const WINDOW_COLOURS = { passed: "23, 112, 63", failed: "184, 35, 28" };
const WINDOW_LANE = Symbol("windows");
const AVAILABLE_LINE = { label: "available", colour: "#d19a00", dash: [2, 2], width: 1.6 };
const METER_TITLES = { p_pu: "P (pu)", q_pu: "Q (pu)", voltage_pu: "voltage (pu)", frequency_hz: "frequency (Hz)" };
const FONT = "11px system-ui, sans-serif";
const view = { start: 0, end: 1, fit: false, inverter: "", inverters: [], plots: [] };

const colourOf = (inverter) => COLOURS[view.inverters.indexOf(inverter) % COLOURS.length];
const kindColour = (kind) => getComputedStyle(document.documentElement).getPropertyValue(`--${kind}`);

function dotted(ctx, colour, x0, y0, x1, y1) {
  Object.assign(ctx, { strokeStyle: colour, lineWidth: uPlot.pxRatio });
  ctx.setLineDash([2 * uPlot.pxRatio, 3 * uPlot.pxRatio]);
  ctx.stroke(new Path2D(`M${x0} ${y0}L${x1} ${y1}`));
}

function drawWindow(chart, { from_s, to_s, outcome }, top, bottom) {
  const [left, right] = [from_s, to_s].map((time) => chart.valToPos(time, "x", true));
  const colour = WINDOW_COLOURS[outcome] ?? "89, 101, 119";
  Object.assign(chart.ctx, { fillStyle: `rgba(${colour}, 0.13)`, strokeStyle: `rgba(${colour}, 0.8)`, lineWidth: uPlot.pxRatio });
  chart.ctx.setLineDash([]);
  chart.ctx.fillRect(left, top, right - left, bottom - top);
  chart.ctx.strokeRect(left, top, right - left, bottom - top);
}

function element(parent, tag, className = "", text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

class Plot {
  // lines() gives [{label, values, colour, width, dash, stepped, bound}], where bound names one of BANDS;
  // limits() gives [low or null, high], and levels() those of timed limits, for the chosen inverter.
  // The windows' bands on `channel` are drawn: those of `meters`, if given. A plot that is `labelled` has the words of the events.
  constructor(run, { title, height, lines, limits = () => [], levels = () => [], digits = 3, perInverter = false, channel, meters, labelled }) {
    Object.assign(this, { run, title, height, makeLines: lines, limits, levels, digits, perInverter, channel, meters, labelled });
    this.figure = element(run.box, "figure");
    const caption = element(this.figure, "figcaption");
    this.heading = element(caption, "b");
    this.key = element(caption, "span", "key");
    this.lines = lines();
  }

  draw() {
    this.chart?.destroy();
    this.heading.textContent = this.perInverter ? `${view.inverter}: ${this.title}` : this.title;
    this.chart = new uPlot(this.options(), [this.run.times, ...this.lines.map((line) => line.values)], this.figure);
    this.showKey(null);
  }

  options() {
    const axis = { font: FONT, stroke: MUTED, grid: { stroke: "#e9edf2", width: 1 }, ticks: { show: false }, gap: 3 };
    const edges = (band) => this.lines.flatMap((line, i) => (line.bound === band ? [i + 1] : []));
    return {
      width: this.figure.clientWidth,
      height: this.height,
      padding: [4, 16, 0, 0],
      legend: { show: false },
      cursor: {
        y: false,
        points: { show: false },
        drag: { setScale: false },
        bind: { dblclick: () => () => zoom(0, Infinity) },
        sync: { key: "time", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } },
      },
      scales: { x: { time: false, range: () => [view.start, view.end] }, y: { range: () => this.range() } },
      axes: [
        { ...axis, size: 20, values: (_, ticks) => ticks.map((tick) => `${+tick.toFixed(4)} s`) },
        { ...axis, size: 58, space: 22, ...this.verticalAxis() },
      ],
      series: [{}, ...this.lines.map(series)],
      bands: Object.entries(BANDS).flatMap(([band, fill]) => (edges(band).length ? [{ series: edges(band), fill }] : [])),
      hooks: {
        drawAxes: [(chart) => this.clipped(chart, () => this.background(chart))],
        draw: [(chart) => this.clipped(chart, () => this.markEvents(chart))],
        setCursor: [(chart) => this.showKey(chart.cursor.idx)],
        setSelect: [zoomToSelection],
      },
    };
  }

  verticalAxis() {
    return { values: (_, ticks) => ticks.map((tick) => String(+tick.toPrecision(7))) };
  }

  extent() {
    const marks = view.fit ? [] : this.limits().map((limit) => limit ?? 0);
    marks.push(...this.windows().flatMap(({ band }) => band.filter((edge) => edge !== null)));
    let [low, high] = [Math.min(...marks), Math.max(...marks)];
    const { times } = this.run;
    const first = Math.max(times.findLastIndex((time) => time <= view.start), 0);
    const last = Math.min(times.findLastIndex((time) => time < view.end) + 1, times.length - 1);
    for (const { values, bound } of this.lines) {
      if (bound && view.fit) continue;
      for (let i = first; i <= last; i++) {
        if (values[i] != null) [low, high] = [Math.min(low, values[i]), Math.max(high, values[i])];
      }
    }
    return [low, high];
  }

  // Those with a band on this plot's channel, for its meters, or else for all inverters or the chosen one.
  windows() {
    const shown = (of) => this.meters?.includes(of) ?? (of ?? view.inverter) === view.inverter;
    const own = (this.run.windows ?? []).filter(({ of, bands }) => this.channel in bands && shown(of));
    return own.map((each) => ({ ...each, band: each.bands[this.channel] }));
  }

  range() {
    const extents = view.plots.filter((plot) => plot.title === this.title).map((plot) => plot.extent());
    const low = Math.min(...extents.map((extent) => extent[0]));
    const high = Math.max(...extents.map((extent) => extent[1]));
    const pad = Math.max(0.1 * (high - low), 1e-3, 1e-5 * Math.abs(high));
    return low > high ? [0, 1] : [low === 0 ? 0 : low - pad, high + pad];
  }

  clipped({ ctx, bbox }, paint) {
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    paint();
    ctx.restore();
  }

  background(chart) {
    const { ctx, bbox } = chart;
    this.limits().forEach((limit, upper) => {
      if (limit === null) return;
      const y = Math.min(Math.max(chart.valToPos(limit, "y", true), bbox.top - 4), bbox.top + bbox.height + 4);
      ctx.fillStyle = "rgba(209, 40, 31, 0.09)";
      ctx.fillRect(bbox.left, y, bbox.width, upper ? -2 * bbox.height : 2 * bbox.height);
      ctx.fillStyle = kindColour("violation");
      ctx.fillRect(bbox.left, Math.round(y), bbox.width, uPlot.pxRatio);
    });
    ctx.lineWidth = uPlot.pxRatio;
    for (const y of this.levels().map((level) => Math.round(chart.valToPos(level, "y", true)) + 0.5)) {
      dotted(ctx, kindColour("violation"), bbox.left, y, bbox.left + bbox.width, y);
    }
    for (const each of this.windows()) {
      const [low, high] = each.band.map((edge) => (edge === null ? bbox.top + bbox.height + 4 : chart.valToPos(edge, "y", true)));
      drawWindow(chart, each, high, low);
    }
  }

  // A label is cut where the next event's line stands.
  markEvents(chart) {
    const { ctx, bbox } = chart;
    const marks = (this.run.marks ?? []).map(([time, words]) => [Math.round(chart.valToPos(time, "x", true)) + 0.5, words]);
    Object.assign(ctx, { font: `${11 * uPlot.pxRatio}px system-ui, sans-serif`, fillStyle: INK, textAlign: "left", textBaseline: "top" });
    marks.forEach(([x, words], place) => {
      dotted(ctx, INK, x, bbox.top, x, bbox.top + bbox.height);
      const room = Math.min(marks[place + 1]?.[0] ?? Infinity, bbox.left + bbox.width) - x - 8;
      const letters = Math.floor((words.length * room) / ctx.measureText(words).width);
      if (!this.labelled || letters < 6) return;
      const label = letters < words.length ? `${words.slice(0, letters - 2)}…` : words;
      ctx.fillStyle = "rgba(255, 255, 255, 0.8)";
      ctx.fillRect(x + 2, bbox.top, ctx.measureText(label).width + 4, 13 * uPlot.pxRatio);
      ctx.fillStyle = INK;
      ctx.fillText(label, x + 4, bbox.top + uPlot.pxRatio);
    });
  }

  showKey(index) {
    this.key.replaceChildren();
    const reading = (line) => (line.values[index] == null ? "–" : line.values[index].toFixed(this.digits));
    if (index != null) element(this.key, "span", "", `${this.run.times[index].toFixed(2)} s`);
    for (const line of this.lines) {
      if (line.bound || (!this.perInverter && this.lines.length > 6 && line.label !== view.inverter && !line.dash)) continue;
      const item = element(this.key, "span");
      element(item, "i", "line").style.borderTop = `2px ${line.dash ? "dashed" : "solid"} ${line.colour}`;
      item.append(index == null ? line.label : `${this.perInverter ? line.label : ""} ${reading(line)}`);
    }
    for (const [band, fill] of Object.entries(BANDS).reverse()) {
      const edges = this.lines.filter((line) => line.bound === band);
      if (!edges.some((line) => line.values.some((value) => value != null))) continue;
      const item = element(this.key, "span");
      element(item, "i", "swatch").style.background = fill;
      item.append(index == null ? band : edges.map(reading).reverse().join(" to "));
    }
  }
}

class Timeline extends Plot {
  constructor(run, lanes) {
    const height = 24 + Math.min(15 * lanes.length, 320);
    super(run, { title: "Events", height, lines: () => [{ values: run.times.map(() => null) }] });
    this.lanes = lanes;
  }

  range() {
    return [0, this.lanes.length];
  }

  verticalAxis() {
    const every = Math.ceil(this.lanes.length / 24);
    const shown = this.lanes.map((_, lane) => lane).filter((lane) => lane % every === 0);
    const short = (name) => (name.length > 9 ? `…${name.slice(-7)}` : name);
    return {
      grid: { show: false },
      splits: () => shown.map((lane) => this.lanes.length - lane - 0.5),
      values: () => shown.map((lane) => short(this.lanes[lane] === WINDOW_LANE ? "windows" : this.lanes[lane] || "bench")),
    };
  }

  // Graver kinds are drawn later and thinner, so that those beneath still show.
  background(chart) {
    const { ctx, bbox } = chart;
    const height = bbox.height / this.lanes.length;
    const colours = this.run.kinds.map(kindColour);
    this.lanes.forEach((name, place) => {
      const middle = bbox.top + (place + 0.5) * height;
      for (const each of name === WINDOW_LANE ? this.run.windows : []) drawWindow(chart, each, middle - 0.4 * height, middle + 0.4 * height);
      const lane = name === "" ? this.run.inverters.length : this.run.inverters.indexOf(name);
      for (let rank = colours.length - 1; rank >= 0 && lane >= 0; rank--) {
        const thickness = height * (0.5 + 0.1 * rank);
        ctx.fillStyle = colours[rank];
        for (const episode of this.run.episodes(lane, this.run.kinds[rank])) {
          const [left, right] = episode.map((time) => chart.valToPos(time, "x", true));
          const top = middle - thickness / 2;
          ctx.fillRect(left, top, Math.max(right - left, 2 * uPlot.pxRatio), thickness);
        }
      }
    });
  }

  showKey() {
    if (this.key.hasChildNodes()) return;
    const present = this.run.lanes.reduce((all, marks) => all | marks, 0);
    this.run.kinds.forEach((kind, rank) => {
      if (!(present & (1 << rank))) return;
      const item = element(this.key, "span");
      element(item, "i", "swatch").style.background = kindColour(kind);
      item.append(kind);
    });
    if (!present) this.key.append("none");
  }
}

function series(line) {
  return {
    stroke: line.colour,
    width: line.label === view.inverter ? 2.2 : (line.width ?? 1.1),
    dash: line.dash?.map((length) => length * uPlot.pxRatio),
    points: { show: false },
    ...(line.stepped ? { paths: uPlot.paths.stepped({ align: 1 }) } : {}),
  };
}

function zoomToSelection(chart) {
  const { left, width } = chart.select;
  chart.setSelect({ left: 0, width: 0 }, false);
  if (width > 3) zoom(chart.posToVal(left, "x"), chart.posToVal(left + width, "x"));
}

function limitsOf(run, channel) {
  const limit = (run.own_limits?.[run.inverters.indexOf(view.inverter)] ?? run.limits)[channel];
  return channel === "current_pu" ? [null, limit] : limit;
}

function minimumLoadOf(run) {
  return [new Map(run.units).get(view.inverter)?.minimum_load_pu].filter((least) => least != null);
}

function availableLine(values) {
  return values.some((value) => value != null) ? [{ ...AVAILABLE_LINE, values }] : [];
}

// The limits are those of the chosen battery, or else of the first.
function chargePlot(run, units) {
  const batteries = [...units.keys()].filter((name) => units.get(name).soc_range_percent);
  return batteries.length ? [{
    title: "State of charge (%)", height: 110, digits: 2,
    limits: () => units.get(batteries.includes(view.inverter) ? view.inverter : batteries[0]).soc_range_percent,
    lines: () => batteries.map((name) => ({ label: name, colour: colourOf(name), values: run.trace(name, "soc_percent") })),
  }] : [];
}

function meterPlots(run) {
  return Object.entries(run.meters.length ? METER_TITLES : {}).map(([channel, title]) => ({
    title: `Meters: ${title}`, height: 100, channel, meters: run.meters,
    lines: () => run.meters.map((name, place) => ({ label: name, colour: COLOURS.at(-1 - (place % COLOURS.length)), values: run.trace(name, channel) })),
  }));
}

function plotsOf(run, lanes, timed) {
  const units = new Map(run.units);
  const measured = (channel) => ({
    channel,
    limits: () => limitsOf(run, channel),
    levels: () =>
      run.timed.filter(([quantity, , only]) => quantity === channel && (only?.includes(view.inverter) ?? true)).map(([, level]) => level),
    lines: () => [
      ...run.inverters.map((name) => ({ label: name, colour: colourOf(name), values: run.trace(name, channel) })),
      ...run.sources.filter((source) => channel in source).map((source) => ({
        label: source.name, colour: INK, dash: [5, 4], stepped: true,
        values: source[channel].flatMap((value) => Array(run.points).fill(value)),
      })),
    ],
  });
  const setPoints = (power) => () => {
    const trace = (channel, side) => run.trace(view.inverter, `${power}${channel}_pu`, side);
    const bound = { bound: "bounds", stepped: true, colour: "rgba(23, 130, 80, 0.45)", width: 0.6 };
    const box = { ...bound, bound: "box", width: 1 };
    const boxed = run.channels.includes("p_most_pu");
    return [
      ...(boxed ? [{ ...box, values: trace("_most", "high") }, { ...box, values: trace("_least", "low") }] : []),
      { ...bound, values: trace("_max", "high") },
      { ...bound, values: trace("_min", "low") },
      ...(power === "p" ? availableLine(units.size ? run.trace(view.inverter, "available_pu") : []) : []),
      { label: "measured", colour: "#98a2b1", values: trace("") },
      { label: "written", colour: colourOf(view.inverter), width: 2.2, stepped: true, values: trace("_applied") },
      { label: "asked", colour: INK, width: 1.2, dash: [5, 4], stepped: true, values: trace("_requested") },
    ];
  };
  const milliseconds = (channel) => run.trace(view.inverter, channel, "high").map((value) => value && 1000 * value);
  const timing = () => [
    { label: "late start", colour: "#98a2b1", values: milliseconds("late_s") },
    { label: "read to write", colour: colourOf(view.inverter), values: milliseconds("cycle_s") },
  ];
  const specs = [
    { title: "Voltage (pu)", height: 140, labelled: true, ...measured("voltage_pu") },
    { title: "Frequency (Hz)", height: 120, ...measured("frequency_hz") },
    { title: "Current (pu of rated)", height: 120, ...measured("current_pu") },
    { title: "P (pu)", height: 130, channel: "p_pu", lines: setPoints("p"), limits: () => minimumLoadOf(run), perInverter: true },
    { title: "Q (pu)", height: 130, channel: "q_pu", lines: setPoints("q"), perInverter: true },
    ...chargePlot(run, units),
    ...meterPlots(run),
  ];
  if (timed) {
    const limits = () => [null, 1000 * run.period_s];
    specs.push({ title: "loop timing (ms)", height: 100, lines: timing, limits, digits: 2, perInverter: true });
  }
  return [new Timeline(run, lanes), ...specs.map((spec) => new Plot(run, spec))];
}
