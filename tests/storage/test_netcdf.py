import dataclasses
import errno
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.storage import netcdf, ragged

SAVED = Path(__file__).with_name("format_1.nc")


class Herd(ssm.Process):
    rate: ssm.Scalar
    drift: ssm.Scalar = 0.1

    def initial(self, u):
        return {"n": dist.Normal(1.0, 1.0), "lag": np.zeros(2)}

    def step(self, x, u):
        return {"n": dist.Normal(self.rate * x["n"] + self.drift, 0.5), "lag": x["lag"] + x["n"]}


class Seen(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(x["n"], 1.0)


def model(**changes):
    return ssm.Model(Herd(ssm.param(dist.Normal(), sites="separate"), **changes), {"n/km²": Seen()})


def example():
    months = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30", "2020-02-29"])
    frame = pd.DataFrame({"park": [*"aaab"], "month": months, "n/km²": [1, np.nan, 3, 4]})
    states = {"n": np.arange(48.0).reshape(2, 3, 2, 4), "lag": np.ones((2, 3, 2, 4, 2))}
    fit = ssm.Fit.from_draws(
        model(),
        ssm.Data(frame, "month", site="park"),
        params={"rate": np.arange(1, 13).reshape(2, 3, 2) / 16},
        final_state=jax.tree.map(lambda x: x[:, :, :, -1], states),
    )
    stats = {"diverging": np.eye(2, 3, dtype=bool)}
    about = {"settings": {"steps": 4}, "doubts": ("Hm.",), "log_evidence": -1.5}
    return dataclasses.replace(fit, states=states, stats=stats, log_evidence_se=0.1, **about)


def assert_same(loaded, fit):
    for field in dataclasses.fields(fit):
        if field.name not in ("model", "wide_defaults"):
            jax.tree.map(
                lambda a, b: np.testing.assert_array_equal(a, b, strict=True),
                getattr(loaded, field.name),
                getattr(fit, field.name),
            )


def test_round_trip_with_and_without_the_model(tmp_path):
    fit = example()
    fit.save(tmp_path / "fit.nc")
    assert_same(ssm.load(tmp_path / "fit.nc", model=model()), fit)
    bare = ssm.load(tmp_path / "fit.nc")
    assert_same(bare, fit)
    assert bare.summary().index.tolist() == ["rate[a]", "rate[b]"]
    with pytest.raises(ssm.ModelError, match="without its model"):
        ssm.forecast(bare, horizon=1, key=0)


def ragged_example():
    """One long series of weeks that begin again each New Year, and three of one row."""
    weeks = [
        pd.Timestamp(y, 1, 1, 6) + pd.Timedelta(weeks=n) for y in (2021, 2022) for n in range(53)
    ]
    days = pd.DatetimeIndex([*weeks[49:57], *weeks[50:53]]).tz_localize("Asia/Tokyo")
    data = ssm.Data({"park": [*"aaaaaaaabcd"], "day": days, "n/km²": 1.0}, "day", site="park")
    paths = ragged.Ragged(
        {"n": np.arange(22.0).reshape(1, 2, 11), "lag": np.ones((1, 2, 11, 2))},
        np.array(data.lengths),
    )
    fit = ssm.Fit.from_draws(
        model(), data, params={"rate": np.ones((1, 2, 4))}, final_state=paths.final()
    )
    return fit.but(states=paths)


def test_a_file_of_format_2_opens_whole(tmp_path):
    ragged_example().save(tmp_path / "now.nc")
    for path in (SAVED.with_name("format_2.nc"), tmp_path / "now.nc"):
        assert_same(loaded := ssm.load(path, model=model()), ragged_example())
        assert loaded.states["n"][0, 1, :, -1].tolist() == [18, 19, 20, 21]
        assert loaded.paths.cells["n"].shape == (1, 2, 11)


def test_working_days_of_format_1_keep_their_calendar():
    # Release c6afdbe saved four days from 2024-05-01, of Sundays to Thursdays less 7 May.
    data = ssm.load(SAVED.with_name("workdays_c6afdbe.nc")).data
    later = data.calendar.labels(data.calendar.after(data.t[-1], np.arange(1, 4)), "")
    assert data.times.day.tolist() + later.day.tolist() == [1, 2, 5, 6, 8, 9, 12]


def test_a_file_of_format_1_opens_whole():
    assert_same(ssm.load(SAVED, model=model()), example())


def test_another_model_is_noticed():
    with pytest.warns(ssm.ReliabilityWarning, match="differs in its process"):
        ssm.load(SAVED, model=model(drift=0.2))
    with pytest.raises(ssm.ModelError, match="holds the parameters"):
        ssm.load(SAVED, model=model(drift=ssm.param(dist.Normal())))


def test_a_cut_or_foreign_or_newer_file_is_refused(tmp_path, monkeypatch):
    for content in (SAVED.read_bytes()[:-500], b"", b"year,count\n"):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(ssm.DataError, match="damaged"):
            ssm.load(tmp_path / "bad.nc")
    monkeypatch.setattr(netcdf, "FORMAT_VERSION", 0)
    with pytest.raises(ssm.DataError, match="Upgrade"):
        ssm.load(SAVED)


def test_a_changed_byte_is_noticed_or_does_no_harm(tmp_path):
    content, fit = SAVED.read_bytes(), example()
    aimed = [content.index(b"-1.5") + 1, content.index(np.float64(47).tobytes()) + 6]
    for place in [*aimed, *np.random.default_rng(0).integers(len(content), size=20)]:
        changed = bytearray(content)
        changed[place] ^= 2
        (tmp_path / "bad.nc").write_bytes(changed)
        try:
            assert_same(ssm.load(tmp_path / "bad.nc"), fit)
        except ssm.DataError as error:
            assert "damaged" in str(error)
        else:
            assert place not in aimed


def test_odd_names_shapes_and_notes(tmp_path):
    names = ["", " a/b ", "t", "header", "params_0", "\0\n", "é" * 300]
    data = ssm.Data({"when": [0.5, 0.75, 1.5], **dict.fromkeys(names, (1, np.inf, 3))}, "when")
    final = {"state": np.array([[-1, 2**40]])}
    odd = {"params": {"none": np.zeros((1, 2, 0))}, "states": None, "final_state": final}
    notes = {"long": "x" * 100_000, "odd": np.nan}
    fit = ssm.Fit(model=None, data=data, method="external", notes=notes, **odd)
    fit.save(tmp_path / "fit.nc")
    assert_same(ssm.load(tmp_path / "fit.nc"), fit)
    dataclasses.replace(fit, notes={"one": np.ones(1)}).save(tmp_path / "fit.nc")
    with pytest.raises(TypeError, match="notes can hold"):
        dataclasses.replace(fit, notes={"set": {1}}).save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc").notes == {"one": [1.0]}


def test_an_updated_fit_keeps_the_defaults_that_each_sites_first_rows_set(tmp_path):
    class Centring(Herd):
        def with_defaults(self, data, observed):
            mean = np.nanmean(observed["n/km²"])
            return dataclasses.replace(self, drift=mean) if self.drift is None else self

    unset = ssm.Model(Centring(model().process.rate, None), {"n/km²": Seen()})
    old = example()
    old = dataclasses.replace(old, model=unset.with_defaults(old.data), states=None)
    # The second site catches up, within the span of the first.
    row = pd.DataFrame({"park": ["b"], "month": [pd.Timestamp("2020-03-31")], "n/km²": [5.0]})
    with pytest.warns(ssm.ReliabilityWarning):
        new = old.update(pd.concat([old.data.to_frame(), row]), progress=False, key=0)
    new.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", unset)
    assert_same(loaded, new)
    assert loaded.model.process.drift == pytest.approx((1 + 3 + 4) / 3)


def test_a_full_disk_harms_no_earlier_file(tmp_path, monkeypatch):
    def fill_up(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "full")

    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(OSError, match=r"fit\.nc: No space"):
        example().save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
