"""A program written against a release keeps working: its names, arguments, flags and columns are all still here.

The folder `released` holds one record for each release. Never edit one to make a test pass. To record a new release,
run this file as a script on that commit, with the commit's short hash as its argument.
"""

import ast
import contextlib
import functools
import inspect
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
import typer
from support import DATED_FLAGS, command, dated_cohort, registry
from typer.testing import CliRunner

import fasthaz as fh
import fasthaz.__main__

RECORDS = Path(__file__).with_name("released")
pytestmark = pytest.mark.xdist_group("released_interface")  # The analysis is run once.

# Only the library constructs these.
RESULTS = ("Check", "ExplainedVariation", "GroupFits", "Imputed", "ImputedModel", "Model", "Study")
MEASURES = ("contrast", "crude_probability", "hazard_ratio", "life_years_lost", "restricted_mean")
AVERAGING = ("by", "data", "where", "standard", "age", "interval", "draws", "seed", "level")
OF_A_MODEL = ("formula", "structure", "baseline", "time_formula", "intercept")
OF_A_JOIN = ("age", "birth", "diagnosis", "date_format", "age_is", "match", "recode")
# Where `**options` lead, and which of that function's arguments they reach, if not all.
PASSED_ON = {
    **{f"Model.{name}": [("Model.net_survival", AVERAGING)] for name in MEASURES},
    "Model.explained_by_variable": [("Model.explained_variation", None)],
    "GroupFits.summary": [("Model.summary", None)],
    "GroupFits.net_survival": [("Model.net_survival", None)],
    "LifeTable.read": [("LifeTable", ("age", "year", "value", "kind", "strata"))],
    "fit_by_group": [("fit", None)],
    "simulate": [("fit", OF_A_MODEL), ("Cohort", OF_A_JOIN)],
    "simulation_study": [("simulate", None)],
}


def find(name):
    return functools.reduce(getattr, name.split("."), fh)


def arguments(name):
    """Each argument's default, by name; and the names that can be given by position, in order."""
    defaults, positional, passed = {}, [], {}
    for argument in inspect.signature(find(name)).parameters.values():
        if argument.kind == argument.VAR_KEYWORD and name in PASSED_ON:
            for target, reached in PASSED_ON[name]:
                passed |= {key: value for key, value in arguments(target)[0].items() if not reached or key in reached}
        elif argument.kind == argument.VAR_KEYWORD:
            defaults["**"] = "any"
        elif argument.kind == argument.VAR_POSITIONAL:
            positional.append("*")
        elif argument.name != "self":
            if argument.kind != argument.POSITIONAL_ONLY:
                defaults[argument.name] = "required" if argument.default is argument.empty else repr(argument.default)
            if argument.kind != argument.KEYWORD_ONLY:
                positional.append(argument.name)
    if name == "simulate":  # These had no default that could be spelled out: a scenario or a model brings its own.
        passed = dict.fromkeys(passed, "optional")
    return passed | defaults, positional


def call(name, *positional, **given):
    """Call with every keyword spelled out, which proves that `**options` lead where PASSED_ON says."""
    defaults, by_position = arguments(name)
    skip = ("required", "optional", "any")
    keywords = {
        key: ast.literal_eval(text) for key, text in defaults.items() if key not in by_position and text not in skip
    }
    return find(name)(*positional, **keywords | given)


def describe_python():
    names = list(fh.__all__)
    for owner in fh.__all__:
        if inspect.ismodule(find(owner)):
            names += [f"{owner}.{name}" for name in find(owner).__all__]
        elif inspect.isclass(find(owner)):
            inherited = {*dir(Exception), *dir(dict)}
            names += [f"{owner}.{name}" for name in dir(find(owner)) if name[0] != "_" and name not in inherited]
    described = {}
    for name in names:
        thing, described[name] = find(name), {}
        if inspect.isclass(thing):
            bases = (ValueError, UserWarning, Warning, dict)
            described[name]["is"] = {base.__name__: True for base in bases if issubclass(thing, base)}
            if name in RESULTS or issubclass(thing, Exception):
                continue
        if callable(thing):
            described[name]["defaults"], described[name]["positional"] = arguments(name)
        elif not inspect.ismodule(thing):
            del described[name]  # A property may become an attribute, so `shape` looks for it on an instance.
    return described


def application():
    return sys.modules[fasthaz.__main__.main.__module__].app


def describe_flags():
    top, described = typer.main.get_command(application()), {}
    for name, subcommand in {"fasthaz": top, **top.commands}.items():
        options = [one for one in subcommand.params if one.param_type_name == "option"]
        positional = [one for one in subcommand.params if one not in options]
        flags = {flag: one for one in options for flag in (*one.opts, *one.secondary_opts)}
        flags |= {one.name: one for one in positional}
        described[name] = {
            "defaults": {flag: "required" if one.required else str(one.default) for flag, one in flags.items()},
            "takes": {
                flag: "nothing" if one.is_flag else "many" if one.multiple else "one"
                for flag, one in flags.items()
                if one in options
            },
            "positional": [one.name for one in positional],
        }
    return described


def shape(result):
    if isinstance(result, pd.DataFrame):
        return {"columns": list(map(str, result.columns)), "index": list(map(str, result.index.names))}
    if isinstance(result, pd.Series):
        return {"columns": list(map(str, result.index)), "index": list(map(str, result.index.names))}
    if isinstance(result, dict) and not isinstance(result, fh.GroupFits):
        return {"columns": list(result)}
    return {"has": {name: True for name in dir(result) if name[0] != "_" and name not in dir(dict)}}


def describe_results():
    frame = registry(600)
    cohort, times, spline = dated_cohort(frame), [1, 3], fh.Spline(2, time_varying={"sex": 1})
    model = fh.fit(cohort, "sex + stage", structure="PH", baseline="weibull")
    corrected = fh.fit(cohort, "stage", structure="PH", baseline="weibull", correction="auto")
    groups = call("fit_by_group", cohort, "stage", by="sex", workers=1, structure="PH", baseline="weibull")
    explained = model.explained_variation()
    study = call("simulation_study", "PH", 300, replicates=2, workers=1, progress=False)
    results = {
        "Cohort": cohort,
        "Cohort.data": cohort.data,
        "LifeTable": fh.LifeTable.us(),
        "LifeTable.to_frame": fh.LifeTable.us().to_frame(),
        "Spline": spline,
        "Model": model,
        "Model.params": model.params,
        "Model.params of a spline": fh.fit(cohort, "sex", baseline=spline).params,
        "Model.params of GH": fh.fit(cohort, "sex", structure="GH", correction="frailty").params,
        "Model.covariance": model.covariance,
        "Model.summary": model.summary(),
        "Model.selection": corrected.selection,
        "Model.predict": model.predict(frame.head(2), times),
        "Model.contrast": call("Model.contrast", model, times, "stage", "II", "I", by="sex"),
        "Model.hazard_ratio": call("Model.hazard_ratio", model, times, "stage", "II", "I", by="sex"),
        "Model.explained_by_variable": call("Model.explained_by_variable", model, "sex"),
        "compare": fh.compare([model, corrected]),
        "GroupFits": groups,
        "GroupFits.summary": call("GroupFits.summary", groups),
        "GroupFits.net_survival": call("GroupFits.net_survival", groups, times),
        "ExplainedVariation": explained,
        "ExplainedVariation.cumulative": explained.cumulative(times),
        "ExplainedVariation.local": explained.local(),
        "ranks_explained": fh.ranks_explained(frame["time"], frame["dead"], frame["age"]),
        "log_rank": fh.log_rank(cohort, "sex"),
        "simulate": fh.simulate("GH", 50, seed=1).data,
        "Study": study,
        "Study.summary": study.summary(),
        "Study.choices": study.choices(),
        "Study.fits": study.fits,
        "Study.estimates": study.estimates,
    }
    for by in (None, "sex"):
        for name in ("net_survival", "restricted_mean", "crude_probability", "life_years_lost"):
            results[f"Model.{name} by {by}"] = call(f"Model.{name}", model, times, by=by)
        for name in ("pohar_perme", "ederer2", "kaplan_meier", "crude_probability", "piecewise_hazard"):
            results[f"{name} by {by}"] = find(name)(cohort, [0, *times] if "piece" in name else times, by=by)
    results |= results_of_other_models(cohort, times) | results_of_several_fits(frame, times)
    return {name: shape(result) for name, result in results.items()}


def results_of_other_models(cohort, times):
    plain = {"structure": "PH", "baseline": "weibull"}
    model = fh.fit(cohort, "sex + stage", **plain)
    smooth = fh.fit(cohort, "age + sex", baseline=fh.Smooth(3, nonlinear={"age": 3}))
    cure = fh.fit(cohort, "sex", cure="mixture", cure_formula="stage", **plain)
    clustered = fh.fit(cohort, "sex", random="age", **plain)
    check = model.check()
    return {
        "Smooth": smooth.baseline,
        "Model.summary of a smooth model": smooth.summary(),
        "Model.params of a cure model": cure.params,
        "Model.cure_fraction": cure.cure_fraction(by="sex"),
        "Model.uncured_median": cure.uncured_median(by="sex"),
        "Model.params with a random effect": clustered.params,
        "Model.random_effects": clustered.random_effects(),
        "Model.median_survival": model.median_survival(by="sex"),
        "Model.survival_quantile": model.survival_quantile([0.1], by="sex"),
        "Model.marginal_hazard": model.marginal_hazard(times, by="sex"),
        "Model.all_cause_survival": model.all_cause_survival(times, by="sex"),
        "Model.life_expectancy": model.life_expectancy(by="sex"),
        "Model.avoidable_deaths": model.avoidable_deaths(times, "stage", "I", by="sex"),
        "Check": check,
        "Check.table": check.table,
        "Check.by_variable": check.by_variable,
        "smr": fh.smr(cohort, [0, *times], by="sex"),
        "survival_table": fh.survival_table(cohort, times, by="sex", totals=True, periods=5, standard="ICSS1"),
    }


def results_of_several_fits(frame, times):
    chosen = fh.select(dated_cohort(frame), "sex + stage", baseline="loglogistic")
    averaged = chosen.averaged()
    incomplete = dated_cohort(frame.assign(stage=frame["stage"].mask(frame.index % 5 == 0)))
    imputed = fh.impute(incomplete, "sex + stage", draws=2, seed=1, baseline="weibull", structure="PH")
    pooled = imputed.fit(structure="PH", baseline="weibull")
    return {
        "Model.roles": chosen.roles,
        "Model.role_weights": chosen.role_weights,
        "Model.rivals": chosen.rivals,
        "Model.averaged": averaged,
        "Model.averaged.summary": averaged.summary(),
        "Model.averaged.net_survival": averaged.net_survival(times, by="sex"),
        "Model.averaged.predict": averaged.predict(frame.head(2), times),
        "Imputed": imputed,
        "Imputed.missingness": imputed.missingness(),
        "Imputed.survival_by_missingness": imputed.survival_by_missingness(times),
        "Imputed.shares": imputed.shares(),
        "Imputed.trace": imputed.trace(),
        "Imputed.pohar_perme": imputed.pohar_perme(times, by="stage"),
        "ImputedModel": pooled,
        "ImputedModel.params": pooled.params,
        "ImputedModel.summary": pooled.summary(),
        "ImputedModel.net_survival": pooled.net_survival(times, by="stage"),
        "ImputedModel.explained_variation": pooled.explained_variation(),
    }


def describe_files():
    cohort = f"patients.csv {' '.join(DATED_FLAGS)} --times=1,3"
    model = f"{cohort} --formula=sex+stage --structure=PH --baseline=weibull"
    lines = [
        f"fit {model} --by=sex --output=out/fit.csv --save=model.json",
        f"fit {model} --output=out/fit.json",
        f"explain {model} --base=sex --output=out/explain.xlsx",
        f"report {model} --by=sex --output=page.html --workbook=out/report.xlsx",
        "predict model.json patients.csv --id=age --output=out/predict.csv",
        "predict model.json patients.csv --by=sex --output=out/average.json",
        "study --scenario=PH --size=300 --replicates=2 --workers=1 --output=out/study.csv",
        f"select {cohort} --formula=sex+stage --baseline=weibull --output=out/select.json",
        f"table {cohort} --by=sex --output=table.html --workbook=out/table.xlsx",
        *(
            f"netsurv {cohort} --by=sex --method={method} --output=out/{method}.json"
            for method in ("pohar-perme", "ederer2", "kaplan-meier", "crude")
        ),
    ]
    tables = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        registry(600).to_csv("patients.csv", index=False)
        Path("out").mkdir()
        for line in lines:
            done = CliRunner().invoke(application(), line.split(), catch_exceptions=False)
            assert done.exit_code == 0, done.output
        for path in sorted(Path("out").iterdir()):
            if path.suffix == ".csv":
                tables[path.name] = pd.read_csv(path)
            elif path.suffix == ".xlsx":
                tables |= {
                    f"{path.name} {name}": one for name, one in pd.read_excel(path, None, engine="calamine").items()
                }
            else:
                content = json.loads(path.read_text(encoding="utf-8"))
                tables |= {f"{path.name} {name}": pd.DataFrame(rows) for name, rows in content.items()}
    return {name: {"columns": list(table.columns)} for name, table in tables.items()}


PARTS = {"python": describe_python, "flags": describe_flags, "results": describe_results, "files": describe_files}


@functools.cache
def describe(part):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fh.FitWarning)  # The cohorts are small, and no number is looked at.
        return PARTS[part]()


def breaks(then, now, path=()):
    """What a program written for `then` would miss in `now`."""
    if isinstance(then, dict):
        for key in then:
            yield from breaks(then[key], now[key], (*path, key)) if key in now else [f"{(*path, key)} is gone"]
        if path[-1:] == ("defaults",):
            yield from (f"{(*path, key)} is new and required" for key in now.keys() - then if now[key] == "required")
        return
    if path[-1] == "positional":
        kept = now[: len(then)] == then
    elif path[-1] == "columns":
        kept = [name for name in now if name in then] == then
    else:
        kept = now == then or then == "required" or (then == "optional" and now != "required")
    if not kept:
        yield f"{path} was {then}, and is {now}"


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("release", ["81cefa5", "484dc64"])
def test_nothing_released_is_lost(release, part):
    record = json.loads((RECORDS / f"{release}.json").read_text(encoding="utf-8"))
    assert list(breaks(record[part], describe(part))) == []


def test_a_released_run_file_gives_the_same_table(tmp_path):
    """`fasthaz table --save-run` wrote the run file in release 484dc64, and the table beside it."""
    run_file = shutil.copy(RECORDS / "484dc64-run.toml", tmp_path)
    registry(3000).to_csv(tmp_path / "patients.csv", index=False)
    done = command("table", "--run", run_file)
    assert done.exit_code == 0, done.output
    expected = pd.read_csv(RECORDS / "484dc64-table.csv")
    table = pd.read_excel(tmp_path / "survival.xlsx", engine="calamine")
    pd.testing.assert_frame_equal(table[expected.columns], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "count"),
    [
        ({"defaults": {"a": "0", "b": "1", "c": "2"}, "positional": ["a", "b", "c"], "columns": ["x", "z", "y"]}, 0),
        ({"defaults": {"a": "required"}}, 1),
        ({"defaults": {"a": "required", "b": "2"}}, 1),
        ({"defaults": {"a": "required", "b": "1", "c": "required"}}, 1),
        ({"positional": ["b", "a"]}, 1),
        ({"positional": ["a"]}, 1),
        ({"columns": ["y", "x"]}, 1),
        ({"columns": ["x"]}, 1),
    ],
)
def test_only_additions_pass(change, count):
    then = {"defaults": {"a": "required", "b": "1"}, "positional": ["a", "b"], "columns": ["x", "y"]}
    assert len(list(breaks(then, then | change))) == count


if __name__ == "__main__":
    parts = {part: [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in describe(part).items()] for part in PARTS}
    text = ",\n".join(f'"{part}": {{\n' + ",\n".join(lines) + "\n}" for part, lines in parts.items())
    (RECORDS / f"{sys.argv[1]}.json").write_text(f"{{\n{text}\n}}\n", encoding="utf-8")
