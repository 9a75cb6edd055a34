import base64
import dataclasses
import html
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.reporting import advice, findings, glossary, overview, rendering
from ssm_jax.reporting.contents import Advice, Checks, Results, run_checks
from ssm_jax.reporting.document import render, render_sites, site_of
from ssm_jax.uncertainty.explained import Shares
from tests import cases
from tests.plot import results
from tests.plot.results import ODD
from tests.reporting.browser import chromium


@pytest.fixture(scope="module")
def run():
    fit = results.fit()
    shares = {
        "initial": [0.7, 0.2],
        "parameter": 0.1,
        "process": [0.3, 0.8],
        "initial:parameter": -0.1,
    }
    readable = Shares(
        {"initial": [0.7, 0.1], "parameter": 0.1, "driver": 0.0, "process": [0.2, 0.8]}
    )
    readable.index = pd.Index([2011, 2012], name="year")
    gains = pd.DataFrame(
        [
            ("later counts", "", 0.5, 0.3),
            ("parameter", ODD, 0.15, 0.08),
            ("perfect count", "", 0.11, 0.06),
        ],
        columns=["kind", "name", "removable_variance", "narrowing"],
    )
    return Results(
        title=f"{ODD} 鹿",
        fit=fit,
        forecast=results.forecast(np.linspace(0, 4, 401)[:, None] * [1, 2]),
        partition=results.partition(shares, [2011, 2012]),
        advice=Advice(readable, gains, 2012, later=[2011]),
        checks=run_checks(fit, key=0),
        seed=7,
        command=f"ssm-jax forecast {ODD} {'long' * 40}",
        held_out=pd.DataFrame({"other": 0, ODD: 3.95}, [2011, 2012]),
        scenarios=results.scenarios(**{"below 100 at the end": ssm.Goal(below=100)}),
        sweep=results.sweep(),
        backtest=results.backtest(fit),
        notes=[ODD],
        doubts=[ODD],
    )


@pytest.fixture(scope="module")
def page(run):
    return render(run)


def test_the_findings_say_what_the_numbers_do(page):
    text = html.unescape(page)
    for sentence in (
        f"In 2012, the middle forecast of {ODD} is 4.00, with a 95% chance of lying between "
        "0.200 and 7.80.",
        "holds 1 of the 2 later counts",
        "in 2012 is chance variation that the model does not explain (80% of the variance)",
        "In 2011 it is doubt about the present state (70%)",
        "No one thing that could be learned now would narrow the forecast much. A perfect count "
        f"now would narrow the interval for 2012 by 6%. Knowing the parameter {ODD} would narrow "
        "it by 8%.",
        "The usual count for 2011, once in, would narrow the interval for 2012 by 30%",
        f"is 50% with no action, 89% with “{ODD}”",
        "The first cull tried that gives a chance of 90% of being below 90 at the end is 20.",
        "25% lower than that of assuming no change, and 20% higher than that of drawing from past",
        "found no conflict",
        f"Warning: {ODD}",
        "a ~ Normal(loc=0.3, scale=0.05)",
    ):
        assert sentence in text


def test_a_state_that_counts_cannot_show_is_explained(run):
    for found, is_said in (
        (run.advice, False),
        (dataclasses.replace(run.advice, by_state=0.5), True),
    ):
        assert ("a count now cannot show" in next(advice.narrowing(found))) == is_said


def test_text_stays_text_in_the_page_and_its_pictures(page):
    assert "<b>" not in page and "<script" not in page
    pictures = re.findall(r"base64,([^\"]+)", page)
    labels = ["".join(ElementTree.fromstring(base64.b64decode(p)).itertext()) for p in pictures]
    assert len(labels) == 8 and ODD in labels[0]


def test_a_browser_finds_no_errors_no_requests_and_no_overflow(page, tmp_path):
    (report := tmp_path / "report.html").write_text(page, "utf-8")
    (broken := tmp_path / "broken.html").write_text('<img src="absent.png">')
    with chromium() as tab:
        for width in (1280, 360):
            tab.open(report, width)
            assert tab.value("document.title") == f"{ODD} 鹿"
            assert tab.value("document.documentElement.scrollWidth") <= width
            assert tab.value("[...document.images].filter(i => i.naturalWidth).length") == 8
            assert tab.value("[...document.links].every(a => document.querySelector(a.hash))")
            assert tab.errors == [] and tab.requests == [report.as_uri()]
        # The same watch does notice a page that reaches for another file.
        tab.open(broken, 360)
        assert tab.errors and len(tab.requests) == 2


def test_a_check_that_cannot_be_given_becomes_a_sentence(run):
    data = run.fit.data.with_frame(run.fit.data.to_frame().assign(**{ODD: np.nan}))
    checks = run_checks(dataclasses.replace(results.cloned(run.fit), data=data, states=None), key=0)
    assert checks.predictive is None and checks.residuals is None and checks.overlap is None
    assert "predictive check was skipped" in checks.remarks[0]
    assert "Every value is missing" in checks.remarks[0]
    assert list(findings.trust(checks, None)) == [
        "This model could not be checked against the data."
    ]


def test_maximum_likelihood_and_a_forecast_that_overflowed(run):
    failed = results.forecast(np.tile([1.0, np.nan], (5, 1)))
    bare = {"scenarios": None, "sweep": None, "backtest": None, "checks": Checks(findings=["Odd."])}
    page = render(dataclasses.replace(run, fit=results.cloned(run.fit), forecast=failed, **bare))
    for said in ("AIC 42.0", "falls as 1/K", "every simulation overflowed", "in the data. Odd."):
        assert said in page
    assert "R-hat" not in page and 'id="scenarios"' not in page


def test_only_a_ready_made_models_parameters_are_explained():
    data = cases.series(n=[5, 7, 6, 9], rain=[1, 3, 2, 5])
    process = ssm.models.Gompertz(drivers=["rain"])
    model = ssm.Model(process, {"n": ssm.models.NegativeBinomial()}).with_defaults(data)
    assert list(glossary.meanings(model)) == list(model.space.names)
    assert not glossary.meanings(results.fit().problem().model)


def test_a_long_table_says_that_it_is_cut():
    for rows in (60, 1000):
        table = rendering.table(pd.DataFrame(range(rows)))
        shown = rendering.section("overview", summary=table, trend=None)
        assert shown.count("<td>") == 60
        assert (
            ("The first 60 of" in shown) == ("The first 60 of 1,000 rows" in shown) == (rows > 60)
        )


def test_text_stays_text_in_a_page_of_sites(run, monkeypatch):
    monkeypatch.setattr(overview, "_MOST_PICTURES", 1)
    results = dataclasses.replace(run, checks=Checks(remarks=[f"Remark {ODD}"]), sweep=None)
    site = site_of(f"Site {ODD}", results, [f"Doubt {ODD}"], count=2)
    page = render_sites(results, [site, site])
    assert "<b>" not in page and "&amp;lt;" not in page
    for said in (f"Site {ODD}", f"Warning: Doubt {ODD}", f"Remark {ODD}", "first 1 of 2 sites"):
        assert said in html.unescape(page)


def test_a_report_that_no_command_made_names_none(run, page):
    bare = dataclasses.replace(run, command="", scenarios=None, sweep=None, backtest=None)
    assert "<dt>Command" in page and "Command" not in render(bare)


def test_a_single_row_has_a_report(run):
    model = ssm.Model(cases.AR1(), {"y": cases.Noisy()})
    fit = ssm.Fit.from_draws(model, cases.series(y=[1]), final_state=np.linspace(0, 2, 50))
    fit = dataclasses.replace(fit, states=fit.final_state[..., None])
    with pytest.raises(ssm.ModelError, match="single row has no step"):
        ssm.checks.residuals(fit, "process", key=0)
    residuals = ssm.checks.residuals(fit, "observation", draws=50, key=0)
    page = render(dataclasses.replace(run, checks=Checks(residuals=residuals)))
    assert "Observation residuals" in page
