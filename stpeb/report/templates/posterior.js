// P(effect > γ) in one voxel, for the three kinds of posterior. These mirror core/probability.py and core/magnitude.py.
const posterior = (() => {
  function logGamma(x) {
    let shift = 0;
    for (; x < 8; x++) shift += Math.log(x);
    const series = 1 / (12 * x) - 1 / (360 * x ** 3) + 1 / (1260 * x ** 5); // Stirling's
    return (x - 0.5) * Math.log(x) - x + 0.5 * Math.log(2 * Math.PI) + series - shift;
  }

  // P(Z < z), to 1e-7 (Abramowitz and Stegun 26.2.17).
  function normal(z) {
    const t = 1 / (1 + 0.2316419 * Math.abs(z));
    const sum = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
    const tail = (sum * Math.exp((-z * z) / 2)) / Math.sqrt(2 * Math.PI);
    return z > 0 ? 1 - tail : tail;
  }

  // The regularised incomplete beta function, by its power series (DLMF 8.17.8) in whichever tail converges.
  function beta(a, b, x) {
    if (x <= 0) return 0;
    if (x > (a + 1) / (a + b + 2)) return 1 - beta(b, a, 1 - x);
    let sum = 1;
    for (let k = 0, term = 1; term > 1e-8 * sum; k++) sum += term *= (x * (a + b + k)) / (a + 1 + k);
    return (sum / a) * Math.exp(a * Math.log(x) + b * Math.log1p(-x) + logGamma(a + b) - logGamma(a) - logGamma(b));
  }

  function student(t, dof) {
    if (dof > 100) return normal((t * (1 - 0.25 / dof)) / Math.sqrt(1 + Math.min(t * t, 1e30) / (2 * dof)));
    const tail = beta(dof / 2, 0.5, dof / (dof + t * t)) / 2;
    return t > 0 ? 1 - tail : tail;
  }

  // P(χ² > x), as a Poisson mixture of central ones.
  function bySeries(x, dof, noncentrality) {
    const half = x / 2;
    let shape = dof / 2;
    let step = Math.exp(shape * Math.log(half) - half - logGamma(shape + 1));
    let weight = Math.exp(-noncentrality / 2);
    let weights = weight;
    let below = 0;
    for (let k = 1; shape < half + 8 * Math.sqrt(half) + 20; k++) {
      below += weights * step;
      step *= half / ++shape;
      weights += weight *= noncentrality / 2 / k;
    }
    return Math.max(1 - below, 0);
  }

  function bySaddlepoint(x, dof, noncentrality) {
    const least = 1e-3 / Math.sqrt(1 + dof + noncentrality);
    let u = Math.max((2 * x) / (dof + Math.sqrt(dof ** 2 + 4 * noncentrality * x)), 1e-100);
    if (Math.abs(u - 1) < least) u = 1 + least;
    const root = Math.sign(u - 1) * Math.sqrt(noncentrality * (u - 1) ** 2 + dof * Math.max(u - 1 - Math.log(u), 1e-30));
    return normal(-root - Math.log(((u - 1) * Math.sqrt(noncentrality * u + dof / 2)) / root) / root);
  }

  const standardised = (gap, sd) => (sd > 0 ? gap / sd : gap > 0 ? 1e6 : -1e6);

  // With sign = -1 these give P(effect < -γ).
  return {
    normal: ({ mean, sd }, site, gamma, sign) => normal(standardised(sign * mean[site] - gamma, sd[site])),
    t: ({ mean, sd, dof }, site, gamma, sign) => student(standardised(sign * mean[site] - gamma, sd[site]), dof[site]),
    rms({ centre, spread, dof }, site, gamma, sign) {
      if (sign < 0 || gamma <= 0) return sign < 0 ? 0 : 1;
      const scale = Math.max(spread[site], 1e-30) ** 2 / dof[site];
      const [x, noncentrality] = [gamma ** 2 / scale, centre[site] ** 2 / scale];
      return (noncentrality < 200 && x < 400 ? bySeries : bySaddlepoint)(x, dof[site], noncentrality);
    },
  };
})();
