"""Formats the tables that `bml plot` prints, and the remarks printed below them."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bml.analysis.avalanches import SPACING
from bml.analysis.grouping import known_to_drift
from bml.model.observables import light_traffic_outflow
from bml.sweeps.display import point_columns, with_error, with_interval

_CRITICAL = {"free flow ends": ("p_free", "p_free_"), "mean velocity falls to 0.5": ("p_c", "")}
"""For each kind of critical density, its column and the prefix of its related columns."""

# Reasons that differ only in these figures are counted as one.
_FIGURES = {
    r"\d+ of \d+ runs": "too many runs",
    r" and \d+ jam": "",
    r" from (p = )?\S+ to [\d.e+-]+( cycles)?": "",
    r"it takes (\d+) instances, and there are only \d+": r"there are fewer than \1 instances",
}


def fits(table: pd.DataFrame) -> pd.DataFrame:
    """Return a printable table of the relaxation fits, without the points that have no fit."""
    if (fitted := table[table["reason"] == ""]).empty:
        return pd.DataFrame()
    rows = [
        {
            "tau (95 % interval)": with_interval(fit["tau"], fit["tau_low"], fit["tau_high"]),
            "gamma": with_error(fit["gamma"], fit["gamma_error"]),
            "window": f"{fit['window_first']:g} to {fit['window_last']:.3g}",
            "tau in other windows": f"{fit['tau_window_low']:.3g} to {fit['tau_window_high']:.3g}",
            "runs fitted": f"{fit['instances'] - fit['left_out']:.0f} of {fit['instances']}",
        }
        for fit in fitted.to_dict("records")
    ]
    return point_columns(table).join(pd.DataFrame(rows, fitted.index), how="inner")


def remarks_on_fits(table: pd.DataFrame) -> list[str]:
    lines = _summed_up("No fit", "points", table["reason"])
    if table["left_out"].any():
        lines.append("Runs that never reach free flow are left out of the fits; see fits.csv.")
    if cut_short := table["note"].str.contains("kept").sum():
        lines.append(f"Runs that may only need more cycles are kept in {cut_short} of the fits.")
    return lines


def transitions(critical: pd.DataFrame) -> pd.DataFrame:
    """Return a printable table with a row for each critical density that was found."""
    parts = []
    for name, (column, prefix) in _CRITICAL.items():
        rows = critical.dropna(subset=column)
        around = zip(rows[f"{prefix}below"], rows[f"{prefix}above"], strict=True)
        part = point_columns(critical).loc[rows.index].assign(where=name)
        part["column"] = "p_free, the paper's critical density" if prefix else "p_c"
        part["density"] = list(map(with_error, rows[column], rows[f"{column}_error"]))
        part["found"] = [f"between p = {below:g} and {above:g}" for below, above in around]
        parts.append(part)
    return pd.concat(parts).sort_index(kind="stable")


def remarks_on_transitions(critical: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    lines = []
    for name, (_, prefix) in _CRITICAL.items():
        lines += _summed_up(f"No density at which {name}", "lattices", critical[f"{prefix}reason"])
    if critical[["p_free", "p_c"]].notna().any(axis=None):
        known = summary.dropna(subset="jammed")
        jams = f" Of {known['instances'].sum():,} runs, {known['jammed'].sum():,.0f} jammed."
        lines += [
            "The paper's critical density is p_free, at which half of the runs reach free flow.",
            "The column p_c is not the paper's: congestion and noise also halve the velocity."
            + jams * (not known.empty),
        ]
    return lines


def open_edges(summary: pd.DataFrame) -> pd.DataFrame:
    if "inflow" not in summary or (rows := summary.dropna(subset="inflow")).empty:
        return pd.DataFrame()
    table = point_columns(rows)
    table["inflow / (1 + 2 inflow)"] = [f"{light_traffic_outflow(a):.4f}" for a in rows["inflow"]]
    for name in "outflow", "density", "velocity":
        table[name] = list(map(with_error, rows[f"late_{name}"], rows[f"late_{name}_sem"]))
    if rows["drifting"].any():
        table["drifting"] = np.where(known_to_drift(rows), "yes", "")
    return table


def avalanches(means: pd.DataFrame) -> pd.DataFrame:
    if (rows := means[means["chains"] > 0]).empty:
        return pd.DataFrame()
    counts = ["chains", "avalanches", *(k for k in ("jammed", "unsettled") if rows[k].any())]
    table = point_columns(means).join(rows[counts], how="inner")
    for name in SPACING:
        words = name.replace("_", " ")
        table[f"mean {words}"] = list(map(with_error, rows[name], rows[f"{name}_sem"]))
        if (exponent := f"{name}_exponent") in rows:
            errors = rows[f"{exponent}_error"]
            table[f"exponent of {words}"] = list(map(with_error, rows[exponent], errors))
    return table


def remarks_on_avalanches(means: pd.DataFrame) -> list[str]:
    has_chains = means["chains"] > 0
    reasons = ["" if has else "no run with cars ends in free flow" for has in has_chains]
    lines = _summed_up("No avalanches", "points", reasons)
    if means["jammed"].any():
        lines.append("Avalanches that jammed are left out of the means.")
    if means["unsettled"].any():
        lines.append("A point has no means if one of its avalanches was still going at the end.")
    for name in SPACING:
        if f"{name}_reason" in means:
            reasons = means.loc[has_chains, f"{name}_reason"].tolist()
            lines += _summed_up(f"No power law of {name}", "points", reasons)
    return lines


def _summed_up(lack: str, things: str, reasons: Iterable[str]) -> list[str]:
    """Return a line such as "No fit for 2 of 5 points: ...", or none if all `reasons` are empty.

    Advice within the reasons is kept only if it is the same in all of them.
    """
    reasons = list(reasons)
    if not (given := [reason for reason in reasons if reason]):
        return []
    which = f" for {len(given)} of {len(reasons)} {things}" if len(reasons) > 1 else ""
    if len(set(given)) == 1:
        return [f"{lack}{which}: {given[0]}."]
    for pattern, replacement in _FIGURES.items():
        given = [re.sub(pattern, replacement, reason) for reason in given]
    if len(set(given)) == 1:
        return [f"{lack}{which}: {given[0]}."]
    causes = Counter(re.split(r";|, so |, as ", reason)[0] for reason in given).most_common()
    return [f"{lack}{which}: {'; '.join(f'{cause} ({count})' for cause, count in causes)}."]
