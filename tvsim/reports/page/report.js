// Draws the report's figures, and keeps them in step with its switches and with one another's zoom.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const report = JSON.parse(byId("data").textContent);
  const boxes = [...document.querySelectorAll(".switches input")];
  const OVER_TIME = ["outputs", "inputs", "decisions", "error", "slack", "prices", "gain"];
  const LEGEND_ROW = 20;
  const CONFIG = {
    responsive: true,
    displaylogo: false,
    typesetMath: false,
    doubleClick: "autosize",
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
  };
  const LAYOUT = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1a1a1a" },
    margin: { l: 64, r: 12, t: 70, b: 50 },
    showlegend: true,
    legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom", itemdoubleclick: false },
    hoverlabel: { namelength: -1 },
  };
  let timeRange = report.window;

  const decoded = new Map();
  function array(place) {
    if (!decoded.has(place)) {
      const [kind, text] = report.arrays[place];
      const bytes = Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0));
      decoded.set(place, new (kind === "<f4" ? Float32Array : Float64Array)(bytes.buffer));
    }
    return decoded.get(place);
  }

  // A copy with its arrays in place, since Plotly writes into what it is given.
  const filled = (part) =>
    JSON.parse(JSON.stringify(part), (_, value) => (value?.stored === undefined ? value : array(value.stored)));
  const boxOf = (trace) => boxes[report.methods.indexOf(trace.meta)];

  // Plotly reads a number on a date axis by the reader's own clock, and a text as it stands.
  const dated = new Map();
  function asDates(times) {
    const text = (time) => (Number.isFinite(time) ? new Date(time).toISOString().slice(0, -1) : null);
    if (!dated.has(times)) dated.set(times, Array.from(times, text));
    return dated.get(times);
  }

  // Plotly takes the legend's room from the plot, so a long legend needs a taller figure.
  function legendRows(data, width) {
    const lengths = data.filter((trace) => trace.showlegend).map((trace) => trace.name.length);
    const columns = Math.floor((width - 80) / (45 + 6.5 * Math.max(...lengths, 1)));
    return Math.ceil(lengths.length / Math.max(columns, 1));
  }

  function draw(name, figure) {
    const plot = byId(name);
    const data = filled(figure.data.filter((trace) => boxOf(trace)?.checked ?? true));
    const layout = filled({ ...LAYOUT, ...figure.layout });
    if (layout.xaxis.type === "date") {
      for (const trace of data) trace.x = asDates(trace.x);
      for (const shape of layout.shapes) [shape.x0, shape.x1] = asDates([shape.x0, shape.x1]);
    }
    if (OVER_TIME.includes(name) && timeRange) layout.xaxis.range = [...timeRange];
    layout.height = 370 + LEGEND_ROW * legendRows(data, plot.clientWidth);
    plot.style.height = `${layout.height}px`;
    const isNew = !plot.data;
    Plotly.react(plot, data, layout, CONFIG);
    if (isNew) listen(name, plot);
  }

  function listen(name, plot) {
    plot.on("plotly_legendclick", ({ data, curveNumber }) => {
      const trace = data[curveNumber];
      if (boxOf(trace)) boxOf(trace).click();
      else if (trace.x.length > 1) return true;
      return false;
    });
    if (!OVER_TIME.includes(name)) return;
    plot.on("plotly_relayout", (change) => {
      if (!Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
      timeRange = change["xaxis.autorange"] ? null : [...plot.layout.xaxis.range];
      drawPanels(OVER_TIME.filter((other) => other !== name));
    });
  }

  function drawPanels(names = Object.keys(report.panels)) {
    for (const name of names.filter((name) => name in report.panels)) {
      const [regime, state] = [byId("regime").selectedIndex, byId("state").selectedIndex];
      const figure = report.panels[name][`${regime}/${state}`] ?? report.panels[name][regime];
      byId(name).parentElement.hidden = !figure;
      if (figure) draw(name, figure);
    }
  }

  if (report.comparison) draw("comparison", report.comparison);
  drawPanels();
  byId("controls")?.addEventListener("change", () => drawPanels());
  byId("whole")?.addEventListener("click", () => {
    timeRange = null;
    drawPanels(OVER_TIME);
  });
})();
