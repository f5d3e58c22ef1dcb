"use strict";
// Each figure's key names the controls that it depends on, as in "rows/{plane}/{colouring}".
const { figures, datasets } = JSON.parse(document.getElementById("content").textContent);
const valueOf = (control) => document.getElementById(control).value;
const drawn = new Map();

async function draw(figure) {
  const key = figure.dataset.key.replace(/\{(\w+)\}/g, (_, control) => valueOf(control));
  if (figure.dataset.shown === key) return;
  figure.hidden = !(key in figures);
  if (!figure.hidden) {
    const { spec, datasets: names } = figures[key];
    const own = Object.fromEntries(names.map((name) => [name, datasets[name]]));
    drawn.get(figure)?.finalize();
    // Without its old height, the page would jump while the picture is replaced.
    figure.style.minHeight = `${figure.offsetHeight}px`;
    const actions = { export: true, source: false, compiled: false, editor: false };
    const options = { renderer: "canvas", actions, scaleFactor: 2 };
    drawn.set(figure, await vegaEmbed(figure, structuredClone({ ...spec, datasets: own }), options));
    figure.style.minHeight = "";
    figure.setAttribute("aria-label", spec.title.text);
  }
  figure.dataset.shown = key;
}

let queue = Promise.resolve();

function update() {
  for (const part of document.querySelectorAll("[data-control]")) {
    part.hidden = valueOf(part.dataset.control) !== part.dataset.value;
  }
  for (const figure of document.querySelectorAll("figure")) {
    queue = queue.then(() => draw(figure)).catch(console.error);
  }
}

document.addEventListener("input", update);
update();
