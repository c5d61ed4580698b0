// The report's plots, fed with the slices that History.traces sends.

class MovingPlot extends Plot {
  options() {
    const options = super.options();
    options.hooks.setCursor = [({ cursor }) => this.pointedAt !== cursor.idx && this.showKey((this.pointedAt = cursor.idx))];
    const label = (tick) => (traces.span_s > 600 ? `${+(tick / 60).toFixed(1)} min` : `${+tick.toFixed(1)} s`);
    options.axes[0].values = (_, ticks) => ticks.map(label);
    if (traces.span_s > 600) options.axes[0].incrs = [1, 2, 5, 10, 30, 60, 120, 240, 480].map((minutes) => 60 * minutes);
    options.axes[0].space = 70;
    return { ...options, cursor: { ...options.cursor, drag: { x: false }, bind: { dblclick: () => null } } };
  }

  extent() {
    const marks = this.limits().map((limit) => limit ?? 0);
    let [low, high] = [Math.min(...marks), Math.max(...marks)];
    for (const { values } of this.lines) {
      for (const value of values) if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
    // A steady value must not fill the plot with its noise.
    const more = Math.max(10 ** (2 - this.digits) / 4 - (high - low), 0) / 2;
    return low > high ? [low, high] : [low - more, high + more];
  }

  update() {
    this.lines = this.makeLines();
    this.chart.setData([traces.times, ...this.lines.map((line) => line.values)]);
    // The key changes only under the pointer, and when the first bounds arrive.
    const bounded = this.lines[0].values.some((value) => value !== null);
    if (this.chart.cursor.idx != null || bounded !== this.bounded) this.showKey(this.chart.cursor.idx);
    this.bounded = bounded;
  }
}

const traces = {
  box: byId("plots"),
  switches: [],
  times: [],
  first: 0,
  rows: [],
  span_s: 60,
  chosen: 0,

  // Forgets what it holds, so that the next frame brings the whole history.
  reset() {
    Object.assign(this, { first: 0, rows: [], times: [], span_s: Number(byId("span").value), chosen: byId("chosen").selectedIndex });
    this.build();
  },

  request() {
    return { span_s: this.span_s, chosen: this.chosen, first: Math.max(this.first + this.rows.length - 1, 0) };
  },

  take({ span_s, chosen, first, last, rows }) {
    // A frame may answer a request from before the last choice.
    const whole = first <= Math.max(last + 1 - settings.slices, 0);
    if (span_s !== this.span_s || chosen !== this.chosen || (!whole && !this.rows.length)) return;
    const kept = first <= this.first + this.rows.length ? this.rows.slice(0, Math.max(first - this.first, 0)) : [];
    this.rows = [...kept, ...rows].slice(-settings.slices);
    this.first = last + 1 - this.rows.length;
  },

  // Two points for each slice: its least and its greatest value, the one nearer to the last point first.
  column(index, scale) {
    const values = [];
    let last = null;
    for (const [lows, highs] of this.rows) {
      const [low, high] = [lows[index], highs[index]];
      const pair = last !== null && Math.abs(last - low) > Math.abs(last - high) ? [high, low] : [low, high];
      last = pair[1];
      values.push(...pair.map((value) => (value === null ? null : value * scale)));
    }
    return values;
  },

  lines(channel, { scale }) {
    const own = (name) => this.column(settings.channels.indexOf(name), scale);
    const of = (place) => this.column(settings.channels.length + place * settings.measured.length + settings.measured.indexOf(channel), scale);
    if (!channel.match(/^[pq]_/)) {
      const line = (name, values) => ({ label: name, colour: colourOf(name), values });
      const shown = (place) => channel !== "soc_percent" || inverters[place].soc_range;
      if (inverters.length <= settings.most_drawn) return inverters.flatMap(({ name }, place) => (shown(place) ? [line(name, of(place))] : []));
      const envelope = ["lowest", "highest"].map((label, place) => ({ label, colour: "#7d8898", values: of(place) }));
      return [...envelope, line(view.inverter, own(channel))];
    }
    const edge = { bound: "bounds", stepped: true, colour: "rgba(23, 130, 80, 0.45)", width: 0.6 };
    return [
      { ...edge, values: own(`${channel[0]}_max_pu`) },
      { ...edge, values: own(`${channel[0]}_min_pu`) },
      ...(channel === "p_pu" && inverters[this.chosen].has_available ? [{ ...AVAILABLE_LINE, values: own("available_pu") }] : []),
      { label: "measured", colour: "#7d8898", values: own(channel) },
      { label: "applied", colour: colourOf(view.inverter), width: 2.2, stepped: true, values: own(`${channel[0]}_applied_pu`) },
      { label: "asked", colour: INK, width: 1.2, dash: [5, 4], stepped: true, values: own(`${channel[0]}_requested_pu`) },
    ];
  },

  build() {
    for (const plot of view.plots) {
      onScreen.unobserve(plot.figure);
      plot.chart.destroy();
    }
    this.box.replaceChildren();
    const chosen = inverters[this.chosen];
    Object.assign(view, { inverters: inverters.map(({ name }) => name), inverter: chosen.name });
    const words = { voltage_pu: "Voltage", frequency_hz: "Frequency", current_pu: "Current", p_pu: "P", q_pu: "Q", soc_percent: "State of charge" };
    const battery = chosen.soc_range ? chosen : inverters.find(({ soc_range }) => soc_range);
    const limits = { ...chosen.limits, soc_percent: battery?.soc_range, p_pu: [chosen.minimum_load_pu].filter((least) => least !== null) };
    view.plots = settings.measured.filter((channel) => battery || channel !== "soc_percent").map((channel) => {
      const unit = sharedUnitOf(channel);
      const scaled = (levels) => levels?.[channel]?.map((level) => (level === null ? null : level * unit.scale)) ?? [];
      const differ = inverters.some(({ limits }) => String(limits[channel]) !== String(chosen.limits[channel]));
      return new MovingPlot(this, {
        title: `${words[channel]} (${unit.name})${differ ? `, with the limits of ${chosen.name}` : ""}`,
        height: 118,
        lines: () => this.lines(channel, unit),
        limits: () => scaled(limits),
        levels: () => scaled(chosen.continuous).filter((level) => level !== null),
        digits: unit.digits,
        perInverter: /^[pq]_/.test(channel),
      });
    });
    for (const plot of view.plots) {
      plot.draw();
      onScreen.observe(plot.figure);
      plot.figure.setAttribute("aria-label", plot.heading.textContent);
    }
  },

  draw() {
    const slice_s = this.span_s / settings.slices;
    this.times = Array.from({ length: 2 * this.rows.length }, (_, i) => (this.first + i / 2) * slice_s);
    // The axis starts a third as long as the span, and grows until it scrolls.
    view.end = Math.max((this.first + this.rows.length) * slice_s, this.span_s / 3);
    view.start = Math.max(view.end - this.span_s, 0);
    for (const plot of view.plots) if (!plot.figure.offScreen) plot.update();
  },
};

new ResizeObserver(() => {
  for (const { chart, figure, height } of view.plots) chart.setSize({ width: figure.clientWidth, height });
}).observe(traces.box);
