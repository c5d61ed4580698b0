// Several runs on the same axes: one line for each run, of the chosen inverter, of each battery's charge and of each meter.

class OverlaidPlot extends Plot {
  showKey(index) {
    this.key.replaceChildren();
    if (index != null) element(this.key, "span", "", `${this.run.times[index].toFixed(2)} s`);
    // Runs of unlike periods have no value at each other's times, so the one before is shown.
    const reading = ({ values }) => values.slice(Math.max(index - 200, 0), index + 1).findLast((value) => value !== undefined);
    for (const line of index == null && this.lines.length > 6 ? [] : this.lines) {
      const item = element(this.key, "span");
      element(item, "i", "line").style.borderTop = `2px ${line.dash ? "dashed" : "solid"} ${line.colour}`;
      item.append(index == null ? line.label : (reading(line)?.toFixed(this.digits) ?? "–"));
    }
  }
}

// `boxes` are the checkboxes that show each run. Each holds its run's label and the look of its line.
function overlaidPlots(box, runs, boxes) {
  const shown = () => runs.filter((_, place) => boxes[place].checked);
  const distinct = (items) => [...new Map(items.map((item) => [JSON.stringify(item), item])).values()];
  const tick = (time) => Math.round(1e6 * time);
  const ticks = [...new Set(runs.flatMap((run) => run.times.map(tick)))].sort((a, b) => a - b);
  const places = new Map(ticks.map((each, place) => [each, place]));
  const together = {
    box,
    times: ticks.map((each) => each / 1e6),
    get marks() { return distinct(shown().flatMap((run) => run.marks)).sort((a, b) => a[0] - b[0]); },
    get windows() { return distinct(shown().flatMap((run) => run.windows.map((each) => ({ ...each, outcome: "" })))); },
  };
  const linesOf = (those, name, channel, stepped) =>
    those.map((run) => {
      const values = new Array(ticks.length).fill(undefined);
      const own = run.trace(name, channel);
      run.times.forEach((time, place) => (values[places.get(tick(time))] = own[place]));
      const { label, colour, dashed } = boxes[runs.indexOf(run)].dataset;
      return { label, colour, values, stepped, width: 1.6, dash: dashed ? [5, 3] : undefined };
    });
  const lines = (channel, stepped) => () => linesOf(shown(), view.inverter, channel, stepped);
  const sameLimits = (limitsIn) => () => {
    const all = distinct(shown().map(limitsIn).filter((limits) => limits?.length));
    return all.length === 1 ? all[0] : [];
  };
  const measured = (channel) => ({ channel, lines: lines(channel), limits: sameLimits((run) => limitsOf(run, channel)) });
  const specs = [
    { title: "frequency (Hz)", height: 230, labelled: true, ...measured("frequency_hz") },
    { title: "voltage (pu)", height: 140, ...measured("voltage_pu") },
    { title: "current (pu of rated)", height: 130, ...measured("current_pu") },
    { title: "measured P (pu)", height: 130, channel: "p_pu", lines: lines("p_pu"), limits: sameLimits(minimumLoadOf) },
    { title: "written P (pu)", height: 130, lines: lines("p_applied_pu", true) },
    { title: "measured Q (pu)", height: 130, channel: "q_pu", lines: lines("q_pu") },
  ];
  const chargeRange = (run, name) => new Map(run.units).get(name)?.soc_range_percent;
  const batteries = distinct(runs.flatMap((run) => run.inverters.filter((name) => chargeRange(run, name))));
  const charges = batteries.map((name) => ({
    title: `${name}: state of charge (%)`, height: 130, digits: 2,
    limits: sameLimits((run) => chargeRange(run, name)),
    lines: () => linesOf(shown().filter((run) => chargeRange(run, name)), name, "soc_percent"),
  }));
  const meters = distinct(runs.flatMap((run) => run.meters)).flatMap((name) =>
    Object.entries(METER_TITLES).map(([channel, title]) => ({
      title: `Meter ${name}: ${title}`, height: channel === "p_pu" ? 130 : 100, channel, meters: [name],
      lines: () => linesOf(shown().filter((run) => run.meters.includes(name)), name, channel),
    })),
  );
  const ofInverter = specs.map((spec) => ({ ...spec, perInverter: true }));
  return [...ofInverter, ...charges, ...meters].map((spec) => new OverlaidPlot(together, spec));
}
