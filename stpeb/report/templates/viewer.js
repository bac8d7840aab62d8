// The viewer's controls and painting, on the data that viewer.py packed. Names reach the page only as text.
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("viewer-data").textContent);
  const place = data.volume ? await volumeViews(data.volume) : await cortexViews(data.cortex);
  for (const { arrays } of data.contrasts) {
    for (const key in arrays) arrays[key] = await unpackFloats(arrays[key]);
  }
  const [UNDECIDED, INCREASE, DECREASE, SMALL] = [0, 1, 2, 3];
  const VERDICTS = ["undecided", "increase", "decrease", "small"];
  const WORDS = ["undecided", "activated", "deactivated", "small"];
  const short = (value) => String(Number(value.toPrecision(3)));
  const chance = (p) => (p > 0.9999 ? "> 0.9999" : p < 0.0001 ? "< 0.0001" : "= " + p.toFixed(4));
  let contrast, gamma, above, below, verdict;

  // As in findings.py.
  function judge() {
    const { arrays, probability } = contrast;
    const exceeds = posterior[contrast.posterior];
    above = Float64Array.from(arrays.mean, (_, site) => exceeds(arrays, site, gamma, 1));
    below = Float64Array.from(arrays.mean, (_, site) => exceeds(arrays, site, Math.abs(gamma), -1));
    verdict = Uint8Array.from(above, (up, site) => {
      if (up > probability || below[site] > probability) return up > probability ? INCREASE : DECREASE;
      return 1 - up - below[site] > probability && arrays.contested[site] < gamma ? SMALL : UNDECIDED;
    });
    const counts = [0, 0, 0, 0];
    for (const own of verdict) counts[own]++;
    const possible = contrast.posterior === "rms" ? [INCREASE, SMALL, UNDECIDED] : [INCREASE, DECREASE, SMALL, UNDECIDED];
    const told = possible.map((own) => counts[own].toLocaleString("en") + " " + WORDS[own]);
    byId("counts").textContent = `Of the ${data.sites}, with γ = ${short(gamma)}: ${told.join(", ")}.`;
    byId("gamma-value").textContent = short(gamma);
  }

  // A function from a site to its colour and opacity.
  function painter(layer) {
    if (layer === "three-way") return (site) => data.verdicts[VERDICTS[verdict[site]]] ?? [0, 0, 0, 0];
    const { colours, low, high } = contrast.scales[layer];
    const { arrays, probability, clearAt } = contrast;
    const values = { effect: arrays.mean, ppm: above, sd: arrays.sd, z: arrays.z }[layer];
    const within = (share) => Math.min(Math.max(share, 0), 1);
    return (site) => [
      ...colours[Math.round(within((values[site] - low) / (high - low)) * (colours.length - 1))],
      layer === "effect" ? within((Math.max(above[site], below[site]) - clearAt) / (probability - clearAt)) : 1,
    ];
  }

  function paint(view, colourOf, outlined) {
    const { width, height, sites, greys, canvas } = view;
    const picture = new ImageData(width, height);
    const side = (pixel) => (verdict[sites[pixel]] === INCREASE) - (verdict[sites[pixel]] === DECREASE);
    let [last, colour] = [-1, [0, 0, 0, 0]];
    for (let pixel = 0; pixel < sites.length; pixel++) {
      if (sites[pixel] !== last) [last, colour] = [sites[pixel], sites[pixel] < 0 ? [0, 0, 0, 0] : colourOf(sites[pixel])];
      const isEdge = outlined && (side(pixel) !== side(pixel + 1) || side(pixel) !== side(pixel + width));
      for (let k = 0; k < 3; k++) picture.data[4 * pixel + k] = isEdge ? 0 : greys[pixel] + colour[3] * (colour[k] - greys[pixel]);
      picture.data[4 * pixel + 3] = 255;
    }
    const context = canvas.getContext("2d");
    context.putImageData(picture, 0, 0);
    if (!view.cross) return;
    const [x, y] = view.cross.map((own) => Math.round(own) + 0.5);
    context.strokeStyle = view.isDark ? "#7CFC00a0" : "#008000";
    context.stroke(new Path2D(`M0 ${y}H${x - 6}M${x + 6} ${y}H${width}M${x} 0V${y - 6}M${x} ${y + 6}V${height}`));
  }

  function showKey(layer) {
    byId("scale").hidden = layer === "three-way";
    byId("legend").hidden = layer !== "three-way";
    if (layer === "three-way") return;
    const { low, high, colours, label } = contrast.scales[layer];
    byId("low").textContent = (low < 0 ? "≤ " : "") + short(low);
    byId("high").textContent = (layer === "ppm" ? "" : "≥ ") + short(high) + ": " + label;
    byId("bar").style.background = "linear-gradient(to right," + colours.map((own) => "rgb(" + own + ")") + ")";
  }

  function showReadout() {
    const [site, { mean, sd, z }] = [place.site(), contrast.arrays];
    const where = place.position().map((mm) => (Number(mm.toFixed(data.decimals)) + 0).toFixed(data.decimals));
    const isRms = contrast.posterior === "rms";
    const readings = site < 0 ? ["outside the mask"] : [
      "posterior mean = " + short(mean[site]),
      "sd = " + short(sd[site]),
      `P(${isRms ? "RMS" : "effect"} > ${short(gamma)}) ${chance(above[site])}`,
      ...(isRms ? [] : [`P(effect < ${short(-Math.abs(gamma))}) ${chance(below[site])}`]),
      "classical z = " + short(z[site]),
      WORDS[verdict[site]],
    ];
    byId("readout").textContent = where.join(", ") + " mm: " + readings.join("; ");
  }

  function draw() {
    const layer = byId("layer").value;
    for (const view of place.views) {
      view.update();
      paint(view, painter(layer), layer !== "three-way");
    }
    showKey(layer);
    showReadout();
  }

  function setGamma(value) {
    gamma = value;
    judge();
    draw();
  }

  function chooseContrast(number, mm = data.contrasts[number].peak) {
    place.goTo(mm);
    if (contrast === data.contrasts[number]) return draw();
    contrast = data.contrasts[number];
    byId("contrast").selectedIndex = number;
    Object.assign(byId("gamma"), { min: Math.min(contrast.gamma, 0), max: contrast.scales.effect.high });
    byId("reset").click();
  }

  function addCanvas(view) {
    const frame = byId("views").appendChild(document.createElement("figure"));
    frame.style.flex = data.volume ? `${view.width} 1 ${0.5 * view.width}px` : "0 1 49%"; // slices keep one scale
    frame.style.maxWidth = 1.7 * view.width + "px";
    const canvas = (view.canvas = frame.appendChild(document.createElement("canvas")));
    Object.assign(canvas, { width: view.width, height: view.height, tabIndex: 0 });
    for (const [className, textContent] of [["left", view.sides[0]], ["right", view.sides[1]], ["title", view.title]]) {
      if (textContent) frame.append(Object.assign(document.createElement("span"), { className, textContent }));
    }
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!event.buttons) return;
      view.pick((event.offsetX / canvas.clientWidth) * view.width - 0.5, (event.offsetY / canvas.clientHeight) * view.height - 0.5);
      draw();
    };
    canvas.onkeydown = (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
      if (!step) return;
      event.preventDefault();
      view.step(...step);
      draw();
    };
  }

  place.views.forEach(addCanvas);
  for (const [name, [red, green, blue]] of Object.entries(data.verdicts)) byId(name).style.background = `rgb(${red},${green},${blue})`;
  byId("contrast").replaceChildren(...data.contrasts.map((own) => new Option(own.name)));
  byId("contrast").onchange = () => chooseContrast(byId("contrast").selectedIndex);
  byId("layer").onchange = draw;
  byId("gamma").oninput = () => setGamma(Number(byId("gamma").value));
  byId("reset").onclick = () => {
    byId("gamma").value = contrast.gamma;
    setGamma(contrast.gamma);
  };
  for (const button of document.querySelectorAll(".go")) {
    const number = data.contrasts.findIndex((own) => own.name === button.closest("section").dataset.contrast);
    button.onclick = () => {
      chooseContrast(Math.max(number, 0), button.dataset.mm.split(",").map(Number));
      byId("viewer").scrollIntoView();
    };
  }
  chooseContrast(0);
})();
