# %% [markdown]
# # Regimes in an economic series
#
# The growth of the US economy was erratic in some decades and steady in others. An HMM with two
# states, or *regimes*, finds those periods without being told of them, and lets a forecast's width
# depend on which one we are in.
#
# The data is quarterly real GDP from 1959 to 2009, compiled by Skipper Seabold from the St. Louis
# Fed's FRED. It comes with statsmodels, so run `pip install statsmodels` first.

# %%
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import macrodata

import hmmtorch as ht

table = macrodata.load_pandas().data
growth = 400 * np.diff(np.log(table["realgdp"]))  # In percent a year.
years = (table["year"] + (table["quarter"] - 1) / 4).to_numpy()[1:]

# %% [markdown]
# ## Fit
#
# In each regime, a quarter's growth is an intercept, plus a multiple of the last quarter's, plus
# Gaussian noise. That is `Autoregressive` with `order=1`. Every call takes a *list* of sequences,
# so our one series goes in brackets. BIC, which is lower for a better model, chooses the number of
# regimes.

# %%
models = [ht.HMM(ht.Autoregressive(n_states=n, n_features=1, order=1)) for n in (1, 2, 3)]
for hmm in models:
    ht.fit(hmm, [growth])
    print(f"{hmm.n_states} regimes: BIC {hmm.bic([growth]):.1f}")
hmm = min(models, key=lambda model: model.bic([growth]))

# %% [markdown]
# Two regimes win. A fit numbers its states by chance, so we sort them: 0 is calm, and 1 volatile.
# A regime that stays with probability `p` lasts `1 / (1 - p)` quarters on average.

# %%
hmm.sort_states(by="covariances")
print("Noise:", hmm.emissions.covariances.flatten().sqrt().tolist())
print("Quarters:", (1 / (1 - hmm.transition_probs.diag())).tolist())

# %% [markdown]
# ## Date the regimes, and forecast
#
# `posteriors` gives each regime's probability in each quarter, given the whole series. `filter`
# would use only the quarters so far, as an analyst at the time had to. `forecast` averages over the
# regimes that may follow.

# %%
volatile = hmm.posteriors([growth])[0][:, 1]
forecast = hmm.forecast([growth], 12, quantiles=[0.05, 0.95])
low, high = (x.flatten() for x in forecast.quantiles)
ahead = years[-1] + np.arange(1, 13) / 4

figure, (top, bottom) = plt.subplots(2, figsize=(8, 4.5), sharex=True, layout="constrained")
top.plot(years, growth, color="black", linewidth=0.8)
top.plot(ahead, forecast.means.flatten(), label="Forecast")
top.fill_between(ahead, low, high, alpha=0.3, label="5% to 95%")
top.set(ylabel="Growth (% a year)")
top.legend(ncols=2)
bottom.fill_between(years, volatile, color="C3", alpha=0.5)
bottom.set(ylabel="P(volatile)")
figure.savefig("regimes.png")

# %% [markdown]
# ![GDP growth with a forecast, above the probability of the volatile regime](regimes.png)
#
# The long calm from the mid-1980s, broken only around two recessions, is what economists call the
# Great Moderation. The series ends in the crisis of 2008 and 2009, so the forecast is wide.
#
# ## Check the model
#
# A *pseudo-residual* says where each value fell within its one-step forecast. If the model is
# right, they look like independent draws from a standard normal.

# %%
ht.plots.pseudo_residuals(hmm.pseudo_residuals([growth]))[0].figure.savefig("residuals.png")

# %% [markdown]
# ![The residuals in order, against normal quantiles, and their autocorrelations](residuals.png)
#
# They lie close to the normal line, but are correlated at a lag of 2, which suggests `order=2`.
# To compare orders by BIC, `hold_back` makes them all score the same quarters.

# %%
for order in (1, 2, 3):
    other = ht.HMM(ht.Autoregressive(n_states=2, order=order, hold_back=3))
    ht.fit(other, [growth])
    print(f"Order {order}: BIC {other.bic([growth]):.1f}")

# %% [markdown]
# [Regimes, covariates and forecasts](../regimes.md) adds standard errors, and transitions that
# depend on other series.
