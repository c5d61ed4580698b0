// Unpacks one run's data (see RunData.plot_data) into the arrays that are plotted.

function bytes(base64) {
  const text = atob(base64);
  const found = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) found[i] = text.charCodeAt(i);
  return found;
}

class Run {
  constructor(box) {
    Object.assign(this, JSON.parse(box.querySelector("script").textContent));
    this.box = box;
    this.names = [...this.inverters, ...this.meters];
    this.points = this.high === null ? 1 : 2; // per slice
    this.low = new Float32Array(bytes(this.low).buffer);
    this.high = this.high === null ? this.low : new Float32Array(bytes(this.high).buffer);
    this.lanes = bytes(this.lanes);
    this.times = Array.from({ length: this.slices * this.points }, (_, i) => (i * this.slice_s) / this.points);
  }

  row(values, inverter, channel) {
    const start = (this.names.indexOf(inverter) * this.channels.length + this.channels.indexOf(channel)) * this.slices;
    return this.names.includes(inverter) ? values.subarray(start, start + this.slices) : new Float32Array(this.slices).fill(NaN);
  }

  // null breaks a line, where nothing was measured; undefined lets it span a tick or two that were missed.
  trace(inverter, channel, side) {
    const low = this.row(side === "high" ? this.high : this.low, inverter, channel);
    const high = this.row(side === "low" ? this.low : this.high, inverter, channel);
    const brief = this.briefSilences(inverter);
    const values = [];
    let last = low[0];
    for (let i = 0; i < this.slices; i++) {
      let pair = Math.abs(last - low[i]) > Math.abs(last - high[i]) ? [high[i], low[i]] : [low[i], high[i]];
      if (Number.isNaN(low[i])) pair = brief[i] ? [undefined, undefined] : [null, null];
      else last = pair[1];
      values.push(...pair.slice(0, this.points));
    }
    return values;
  }

  briefSilences(inverter) {
    const sampled = this.row(this.low, inverter, "late_s");
    const brief = new Uint8Array(this.slices);
    for (let i = 0, first = 0; i < this.slices; i++) {
      if (Number.isNaN(sampled[i])) continue;
      if ((i - first) * this.slice_s < 2.5 * this.period_s) brief.fill(1, first, i);
      first = i + 1;
    }
    return brief;
  }

  // The stretches of one lane in which events of one kind last, as [start, end] in seconds.
  *episodes(lane, kind) {
    const bit = 1 << this.kinds.indexOf(kind);
    const marks = this.lanes.subarray(lane * this.slices, (lane + 1) * this.slices);
    for (let i = 0; i < this.slices; i++) {
      if (!(marks[i] & bit)) continue;
      const first = i;
      while (marks[i + 1] & bit) i++;
      yield [first * this.slice_s, (i + 1) * this.slice_s];
    }
  }
}
