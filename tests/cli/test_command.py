import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.cli import commands, main
from tests.fits import SLEEP, fitted

GROWTH = "distance ~ age + (1|Subject)"
ON_GROWTH, ON_FILE = f'fit orthodont "{GROWTH}"', f'fit sleep.csv "{SLEEP}"'
DATA = mr.datasets.load("sleepstudy")
LME4_LOGLIK = pytest.approx(-875.9697, abs=1e-4)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder that holds sleep.csv."""
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("sleep.csv", index=False)

    def run_line(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run_line


def report(done):
    assert done.status == 0, done.err
    return json.loads(done.out, parse_constant=pytest.fail)


def assert_refused(done, words):
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1), done.err
    assert words in done.err


def test_summary_and_json(run):
    done = run(ON_FILE)
    assert (done.status, done.out, done.err) == (0, f"{fitted().summary()}\n", "")
    found = report(run(f"{ON_FILE} --json --progress"))
    assert (found["nobs"], found["loglik"]) == (180, LME4_LOGLIK)
    assert found["fixef"] == pytest.approx({"Intercept": 251.4051, "Days": 10.46729}, abs=1e-4)


def test_json_stays_strict_on_a_boundary(run):
    found = report(run('fit dyestuff2 "Yield ~ 1 + (1|Batch)" --errors t --json'))
    df = found["parameters"][-1]
    assert (df["term"], df["estimate"], df["std_error"]) == ("df(errors)", "Infinity", None)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--reml --weights age --no-progress", {"reml": True, "weights": "age"}),
        ("--errors t --error-df 4", {"errors": mr.StudentT(4)}),
        ("--errors row-contaminated --error-share 0.1", {"errors": mr.Contaminated(0.1, per="row")}),
        ("--random contaminated --random-precision 0.2", {"random": mr.Contaminated(precision=0.2)}),
        ("--random slash --random-df 2", {"random": mr.Slash(2)}),
        (
            "--random skew-t --random-df 5 --uncentered --errors t --joint --starts 2",
            {"random": mr.SkewT(5, centered=False), "errors": "t", "joint": True, "starts": 2},
        ),
        ("--random masses --masses 2-3 --criterion aic", {"random": mr.PointMasses((2, 3), "aic")}),
        ("--random symmetric-masses --pairs 2", {"random": mr.SymmetricMasses(2)}),
        ("--dispersion ~Sex --correlation ar --order 2", {"dispersion": "~Sex", "correlation": mr.AR(2)}),
        ("--correlation continuous-ar --time age", {"correlation": mr.ContinuousAR("age")}),
        (
            "--method ecme --seed 3 --max-iter 500 --tol 1e-6",
            {"method": "ecme", "seed": 3, "max_iter": 500, "tol": 1e-6},
        ),
    ],
)
def test_flags_are_the_options_of_fit(flags, options, run):
    found, expected = (
        report(run(f"{ON_GROWTH} {flags} --json --save fit")),
        fitted(GROWTH, "orthodont", **options),
    )
    assert found["loglik"] == pytest.approx(expected.loglik, abs=1e-9)
    for part in ("family", "correlation", "controls"):
        assert getattr(mr.load("fit")._fit.model, part) == getattr(expected._fit.model, part)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "Give a command"),
        ("fit orthodont", "FORMULA"),
        ("fit orthodont distance ~ age", "in quotes"),
        ("datasets sleepstudi", "sleepstudy"),
        (f'fit orthodnt "{GROWTH}"', "orthodont"),
        ('fit orthodont "distance ~ agee + (1|Subject)"', "'age'"),
        ("fit orthodont \"distance ~ I(age.to_csv('made')) + (1|Subject)\"", "Unknown function"),
        ('select orthodont "distance ~ open(age) + (1|Subject)"', "Unknown function"),
        (f'select orthodont "{GROWTH}" --reml', "no option --reml"),
        (f'select orthodont "{GROWTH}" --families t', "t/t"),
        (f"{ON_GROWTH} --rand t", "the nearest is --random"),
        (f"{ON_GROWTH} --random t --random normal", "twice"),
        (f"{ON_GROWTH} --random-df 4", "--random-df needs --random t or skew-t"),
        (f"{ON_GROWTH} --error-df 4", "--error-df needs --errors t"),
        (f"{ON_GROWTH} --uncentered", "skew-normal or skew-t"),
        (f"{ON_GROWTH} --random masses --pairs 2", "symmetric-masses"),
        (f"{ON_GROWTH} --random masses --masses 3-2", "2-6"),
        (f"{ON_GROWTH} --random masses --masses 3 --criterion aic", "nothing to choose"),
        (f"{ON_GROWTH} --errors t --reml", "Leave out --reml"),
        (f"{ON_GROWTH} --joint", "--errors t"),
        (f"{ON_GROWTH} --time age", "--time needs --correlation"),
        (f"{ON_GROWTH} --correlation continuous-ar", "needs --time"),
        (f"{ON_GROWTH} --max-iter 0", "--max-iter must"),
        (f"{ON_GROWTH} --decimal ,", "bundled"),
        (f"{ON_FILE} --sheet one", "Leave --sheet out"),
        (f"{ON_FILE} --labels Subjct", "Subjct"),
        (f"{ON_FILE} --population", "needs --predictions"),
        (f"{ON_FILE} --predictions out.csv --allow-new-levels", "needs --newdata"),
    ],
)
def test_mistake_gives_one_message(line, words, run):
    assert_refused(run(line), words)
    assert os.listdir() == ["sleep.csv"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--predictions ./sleep.csv", "would overwrite the file of DATA"),
        ("--save linked.csv", "would overwrite the file of DATA"),
        ("--newdata new.csv --predictions new.csv", "would overwrite the file of --newdata"),
        ("--save out --predictions out", "would overwrite the file of --save"),
        ("--save absent/fit", "folder does not exist"),
        ("--save .", "is a folder"),
        ("--predictions out.xlsx", "writes CSV"),
        ("--predictions out.csv --newdata absent.csv", "absent.csv"),
        ("--plot out.doc", ".png"),
        ("--plot qqq=out.png", 'Did you mean "qq"'),
    ],
)
def test_paths_are_checked_before_the_fit(flags, words, run, monkeypatch):
    monkeypatch.delattr(commands, "fit_model")
    os.link("sleep.csv", "linked.csv")
    assert_refused(run(f"{ON_FILE} {flags}"), words)


def test_reader_flags(run):
    rows = DATA.assign(Subject=DATA["Subject"].map("ž{}".format)).to_csv(index=False, sep="|", decimal=",")
    Path("odd.txt").write_text(f"a|b|c\n{rows}-999|1|ž308\n", encoding="cp1250")
    flags = "--encoding cp1250 --delimiter | --decimal , --header-row 2 --missing -999 --labels Subject"
    done = run(f'fit odd.txt "{SLEEP}" {flags} --json')
    assert report(done)["loglik"] == LME4_LOGLIK
    assert done.err == "mixedrobust: warning: Dropped 1 of 181 rows with missing values (Reaction: 1).\n"


def test_workbook_sheets(run):
    with pd.ExcelWriter("book.xlsx") as book:
        DATA.head(3).to_excel(book, sheet_name="new", index=False)
        DATA.to_excel(book, sheet_name="2024", index=False)
    line = f'fit book.xlsx "{SLEEP}" --json'
    assert_refused(run(line), "Set --sheet")
    assert_refused(run(f"{line} --sheet 2024 --encoding cp1250"), "Leave --encoding out")
    line += " --sheet 2024 --newdata book.xlsx --predictions out.csv"
    assert_refused(run(line), "Set --newdata-sheet")
    assert report(run(f"{line} --newdata-sheet new"))["loglik"] == LME4_LOGLIK
    assert len(pd.read_csv("out.csv")) == 3


def test_stray_word_matters_only_in_a_used_column(run):
    DATA.assign(dose=[*range(179), "3 mg"]).to_csv("sleep.csv", index=False)
    assert report(run(f"{ON_FILE} --json"))["loglik"] == LME4_LOGLIK
    assert_refused(run(f"{ON_FILE} --weights dose"), "'3 mg' in row 181")


@pytest.mark.parametrize(
    "form", ["{:02}", "2024-03-1{}", "1{}.03.2024", "1{} Mar 2024", "3/1{}/24", "08:0{}"]
)
def test_covariate_does_not_become_a_factor_unseen(form, run):
    DATA.assign(Days=DATA["Days"].map(form.format)).to_csv("sleep.csv", index=False)
    assert_refused(run(ON_FILE), "factor with 10 levels")
    for rest in ('factor(Days) + (1|Subject)"', 'Days + (1|Subject)" --labels Days'):
        assert len(report(run(f'fit sleep.csv "Reaction ~ {rest} --json'))["fixef"]) == 10


def test_padded_numbers_can_be_numbers_or_a_few_levels(run):
    padded = DATA.assign(Days=DATA["Days"].map("{:02}".format), site=(DATA["Subject"] % 3).map("0{}".format))
    padded.to_csv("sleep.csv", index=False)
    formula = SLEEP.replace("Days", "as.numeric(Days)")
    assert report(run(f'fit sleep.csv "{formula}" --json'))["loglik"] == LME4_LOGLIK
    done = run('fit sleep.csv "Reaction ~ site + (1|Subject)"')
    assert done.status == 0
    assert "warning: Column 'site'" in done.err


@pytest.mark.parametrize("slip", ["LEFT", "left.", "ｌｅｆｔ", "le ft", "\x1b[1mleft\x1b[0m", "le\u200bft"])
def test_respelt_label_is_reported(slip, run):
    DATA.assign(hand=[slip, "left", *["left", "right"] * 89]).to_csv("sleep.csv", index=False)
    line = 'fit sleep.csv "Reaction ~ hand + (1|Subject)"'
    assert f"both {slip!r} and 'left'" in run(line).err
    assert run(f"{line} --labels hand").err == ""


def test_messages_give_the_row_in_the_file(run):
    Path("sleep.csv").write_text(f"A title\n\n{DATA.to_csv(index=False)}inf,1,308\n")
    assert_refused(run(ON_FILE), "row 184")


def test_predictions_follow_the_rows_of_the_file(run):
    data = DATA.assign(note="=1+1", predicted=0)
    data.loc[2, "Days"] = np.nan
    data.to_csv("sleep.csv", index=False)
    assert run(f"{ON_FILE} --predictions out.csv --save fit").status == 0
    written = pd.read_csv("out.csv")
    np.testing.assert_allclose(written["predicted_"], mr.load("fit").fitted().reindex(range(180)))
    assert set(written["note"]) == {"'=1+1"}


def test_new_rows_keep_their_ids_as_text(run):
    DATA.assign(Subject=(DATA["Subject"] - 300).map("{:02}".format)).to_csv("sleep.csv", index=False)
    Path("new.csv").write_text("Subject,Days\n10,3\n99,3\n")
    line = f"{ON_FILE} --newdata new.csv --predictions out.csv"
    assert_refused(run(line), "--allow-new-levels")
    mean = 251.4051 + 3 * 10.46729
    for flag, expected in (("--allow-new-levels", [fitted().fitted()[23], mean]), ("--population", mean)):
        assert run(f"{line} {flag}").status == 0
        np.testing.assert_allclose(pd.read_csv("out.csv")["predicted"], expected, rtol=1e-6)


def test_select_reports_and_saves_the_best(run):
    line = f'select orthodont "{GROWTH}" --families normal/normal normal/t --criterion aic'
    assert "Best: normal/t" in run(line).out
    found = report(run(f"{line} --json --save fit"))
    assert [row["family"] for row in found["ranking"]] == ["normal/t", "normal/normal"]
    assert found["loglik"] == found["ranking"][0]["loglik"] == mr.load("fit").loglik


def test_plots_are_written(run):
    done = run(f'select sleep.csv "{SLEEP}" --families normal/normal --plot a.png --plot qq=b.svg')
    assert (done.status, done.err) == (0, "")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert b"<svg" in Path("b.svg").read_bytes()


MISSED_VISITS = "mixedrobust: warning: Dropped 263 of 800 rows with missing values (FEV1: 263).\n"


@pytest.mark.parametrize("name", mr.datasets.names())
def test_example_of_each_data_set_fits(name, run):
    assert name in run("datasets").out
    facts = dict(line.split(": ", 1) for line in run(f"datasets {name}").out.splitlines() if ": " in line)
    flags = [f"--{fact.lower()} {facts[fact]}" for fact in ("Family", "Variances") if fact in facts]
    done = run(f'fit {name} "{facts["Example"]}" {" ".join(flags)} --json')
    assert (report(done)["converged"], done.err) == (True, MISSED_VISITS * (name == "fev"))


@pytest.mark.parametrize("command", ["fit", "select"])
def test_examples_in_the_help_run(command, run):
    examples = [
        line for line in run(f"{command} --help").out.splitlines() if line.startswith("  mixedrobust ")
    ]
    assert examples
    for example in examples:
        done = run(example.removeprefix("  mixedrobust "))
        assert (done.status, done.err) == (0, MISSED_VISITS * (" fev " in example))


def test_version(run):
    assert run("--version").out == f"mixedrobust {mr.__version__}\n"


@pytest.mark.parametrize(
    ("error", "status", "lines"), [(KeyboardInterrupt, 130, 0), (ZeroDivisionError, 1, 1)]
)
def test_no_traceback(error, status, lines, run, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(commands, "fit_model", fail)
    done = run(ON_FILE)
    assert (done.status, done.out, done.err.count("\n")) == (status, "", lines)


def test_ascii_console(tmp_path):
    DATA.rename(columns={"Days": "Días"}).to_csv(tmp_path / "sleep.csv", index=False)
    command = [
        sys.executable,
        "-m",
        "mixedrobust",
        "fit",
        tmp_path / "sleep.csv",
        SLEEP.replace("Days", "Días"),
    ]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"D\xedas" in done.stdout


def test_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "mixedrobust", "datasets"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_dot_stands_for_the_other_columns_of_the_file(run):
    assert report(run('fit sleep.csv "Reaction ~ . + (Days|Subject)" --json'))["loglik"] == LME4_LOGLIK
    Path("sleep.csv").write_text(DATA.to_csv(index=False) + "301.5,3 days,308\n")
    assert_refused(run('fit sleep.csv "Reaction ~ . + (Days|Subject)"'), "'3 days' in row 182")


def test_ids_that_are_one_number_are_not_merged(run):
    DATA.assign(Subject=[f"1.{row // 10 + 1}" for row in range(180)]).to_csv("sleep.csv", index=False)
    assert_refused(run(ON_FILE), "both '1.1' and '1.10'")
    assert report(run(f"{ON_FILE} --labels Subject --json"))["loglik"] == LME4_LOGLIK
    DATA.assign(Subject=DATA["Subject"] / 10).to_csv("sleep.csv", index=False)
    assert report(run(f"{ON_FILE} --json"))["loglik"] == LME4_LOGLIK


PUPS = "weight ~ Treatment*sex + Lsize + (1|Litter)"


def test_means_and_differences_of_a_fit_and_of_its_file(run):
    asked = "--means Treatment --within sex --at Lsize=10 --versus Control --adjust holm --level 0.9"
    first = run(f'fit ratpup "{PUPS}" --reml --save pups.fit {asked} --plot marginal_means=gaps.png')
    assert first.out == run(f"show pups.fit {asked}").out and Path("gaps.png").stat().st_size > 5000
    assert all(
        words in first.out for words in ("Marginal means:", "Low - Control", "95%", "Holm", "Lsize = 10")
    )
    found = report(run(f"show pups.fit {asked} --json"))
    expected = fitted(PUPS, "ratpup", reml=True).marginal_means(
        "Treatment", within="sex", at={"Lsize": 10}, versus="Control", adjust="holm", level=0.9
    )
    assert len(found["marginal_means"]) == 6
    assert found["differences"][3]["levels"] == {"sex": "Male", "pair": "Low - Control"}
    np.testing.assert_allclose(pd.DataFrame(found["differences"])[expected.columns], expected, rtol=1e-6)


def test_slopes_by_levels_that_are_numbers(run):
    formula = "weight ~ Time*factor(Diet) + (1|Chick)"
    found = report(run(f'fit chickweight "{formula}" --slopes Time Diet --at Diet=1,3 --versus 1 --json'))
    (row,) = found["differences"]
    assert row["estimate"] == pytest.approx(found["fixef"]["Time:factor(Diet)[T.3]"])


def test_select_prints_the_fixed_effects_of_the_best(run):
    done = run(f'select orthodont "{GROWTH}" --families normal/normal normal/t --slopes age')
    slope = fitted(GROWTH, "orthodont", errors="t").fixef()["age"]
    assert "Fixed effects of normal/t" in done.out and done.out.count(f"{slope:.4f}") == 2


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--pairwise", "--pairwise needs --means"),
        ("--means Sex --slopes age", "cannot go with"),
        ("--means age", "--at age=..., or see its trend with --slopes age"),
        ("--means Sex --at age", "age=14"),
        ("--means Sex --at age=old", "--at must give age finite values"),
        ("--means Sex --versus Boy", "--versus must be a level of Sex"),
        ("--means Sex --adjust tukey", "--adjust tukey needs --pairwise"),
        ("--plot marginal_means=a.png", "needs --means"),
        ("--save other.fit", "no option --save"),
    ],
)
def test_mistaken_comparisons_are_refused(run, flags, words):
    fitted("distance ~ age + Sex + (1|Subject)", "orthodont").save("growth.fit")
    assert_refused(run(f"show growth.fit {flags}"), words)


def test_show_refuses_what_is_no_saved_fit(run):
    assert_refused(run("show sleep.csv"), "sleep.csv")
    assert_refused(run("show absent.fit"), "absent.fit")


def test_marks_are_named_as_the_cause(run):
    DATA.assign(dose=["<0.5", *range(179)], arm=["0", "10", "placebo"] * 60).to_csv("sleep.csv", index=False)
    assert_refused(run('fit sleep.csv "Reaction ~ dose + (1|Subject)"'), "marks among its numbers: '<0.5'")
    assert_refused(run('fit sleep.csv "dose ~ Days + (1|Subject)"'), "censored(dose)")
    assert run('fit sleep.csv "Reaction ~ arm + (1|Subject)"').err == ""


def test_new_rows_may_have_another_format(run):
    DATA.to_csv("sleep.csv", index=False, sep="|")
    DATA.head(3).to_stata("new.dta", write_index=False)
    assert run(f"{ON_FILE} --delimiter | --newdata new.dta --predictions out.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["predicted"], fitted().fitted()[:3])


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("way", ["module", "script"])
def test_ctrl_c_while_the_libraries_load_is_quiet(way, tmp_path):
    script = tmp_path / "mixedrobust"
    script.write_text("from mixedrobust.cli import main\nmain()\n")
    with subprocess.Popen(
        [
            sys.executable,
            "-X",
            "importtime",
            *(["-m", "mixedrobust"] if way == "module" else [script]),
            "datasets",
        ],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "numpy" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == -signal.SIGINT


def test_a_laboratorys_marks_are_censored_through_the_command(run):
    marked = DATA["Reaction"].astype(str).mask(DATA["Reaction"] < 240, "<240")
    DATA.assign(Reaction=marked).to_csv("marked.csv", index=False)
    line = 'fit marked.csv "censored(Reaction) ~ Days + (1|Subject)" --errors row-t --error-df 4'
    found = report(run(f"{line} --json --save marked.fit --predictions out.csv --plot weights=w.png"))
    expected = fitted("censored(Reaction, left=240) ~ Days + (1|Subject)", errors=mr.StudentT(4, "row"))
    assert found["loglik"] == pytest.approx(expected.loglik, abs=1e-5)
    assert (found["exact"], found["n_censored"]) == (True, expected.n_censored)
    np.testing.assert_allclose(pd.read_csv("out.csv")["predicted"], expected.fitted(), rtol=1e-4)
    assert "Censored" in run("show marked.fit").out


def test_each_factor_takes_its_own_law(run):
    line = 'fit penicillin "diameter ~ 1 + (1|plate) + (1|sample)" --random'
    found = report(run(f"{line} plate=t,sample=normal --random-df 5 --json"))
    assert (found["family"], found["n_params"], found["exact"]) == (
        "plate: t, sample: normal/normal",
        4,
        False,
    )
    for flags, cause in {
        "plate=tt": "'tt'",
        "plate=t,plate=slash": "once",
        "t,sample=t": "once",
        "dish=t": "dish",
        "plate=t --random-share 0.1": "--random-share needs",
    }.items():
        done = run(f"{line} {flags}")
        assert done.status and cause in done.err


def test_a_trial_is_fitted_from_a_file_with_dates(run):
    data = mr.datasets.load("fev").dropna()
    data.assign(day=pd.Timestamp("2024-02-20") + pd.to_timedelta(7 * data["VISITN"], "D")).to_csv("trial.csv")
    line = 'fit trial.csv "FEV1 ~ ARMCD" --group USUBJID --json --correlation '
    for flags, structure in {
        "unstructured --time AVISIT --one-variance": mr.Unstructured("VISITN", "USUBJID", variances=False),
        "unstructured --time AVISIT --covariance-by SEX": mr.Unstructured("VISITN", "USUBJID", by="SEX"),
        "damped-exponential --time day": mr.DampedExponential("VISITN", "USUBJID"),
        "arma --p 0 --q 1 --time VISITN": mr.ARMA(0, 1, "VISITN", "USUBJID"),
    }.items():
        expected = mr.fit("FEV1 ~ ARMCD", data, correlation=structure).loglik
        assert report(run(line + flags))["loglik"] == pytest.approx(expected, abs=1e-5)
    assert "needs --q" in run(line + "arma --p 1").err


HERDS = 'cbpp "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)" --family binomial'


def test_a_binomial_fit_has_the_odds_ratios_of_emmeans(run):
    done = report(run(f"fit {HERDS} --exponentiate --means period --versus 1 --scale response --json"))
    assert (done["family"], done["link"]) == ("normal/binomial", "logit")
    assert done["marginal_means"][1]["estimate"] == pytest.approx(0.08389, rel=0.01)
    for ratio in (done["exponentiated"][1], done["differences"][0]):
        assert ratio["estimate"] == pytest.approx(0.37105, rel=0.01)
    ranking = report(run(f"select {HERDS} --link probit --families normal --json"))["ranking"]
    assert {row["family"] for row in ranking} == {"normal/binomial(probit)", "normal/beta-binomial(probit)"}


def test_categories_order_the_labels_of_a_response(run):
    wine, labels = mr.datasets.load("wine"), ["none", "slight", "some", "much", "4+"]
    wine.assign(rating=np.take(labels, wine["rating"] - 1)).to_csv("wine.csv", index=False)
    line = 'fit wine.csv "rating ~ temp + contact + (1|judge)" --family ordinal'
    assert_refused(run(line), "--categories")
    assert_refused(run('fit wine.csv "temp ~ 1 + (1|judge)"'), "--family binomial for two labels")
    assert_refused(run(line.replace("ordinal", "t/ordinal --errors t")), "--family t/ordinal and")
    assert_refused(run(f"{line} --categories none slight some much"), "'4+'")
    done = run(f"{line} --categories {' '.join(labels)} --json --predictions p.csv --type probabilities")
    assert report(done)["thresholds"]["much|4+"] == pytest.approx(6.086, abs=0.01)
    np.testing.assert_allclose(pd.read_csv("p.csv").filter(like="probability_").sum(axis=1), 1)
    line = 'fit wine.csv "temp ~ response" --family binomial --json'
    usual, turned = report(run(line)), report(run(f"{line} --categories warm cold"))
    assert (usual["event"], turned["event"]) == ("temp = 'warm'", "temp = 'cold'")
    assert turned["fixef"]["response"] == pytest.approx(-usual["fixef"]["response"])


def test_zeros_and_a_fixed_size_reach_the_fit(run):
    data = mr.datasets.load("epil")
    data.to_csv("epil.csv", index=False)
    line = 'fit epil.csv "y ~ lbase" --zeros "~ lage" --family-size 9 --json --family'
    fit = mr.fit("y ~ lbase", data, family=mr.NegativeBinomial(size=9), zeros="~ lage")
    done = run(f"{line} negative-binomial --predictions p.csv --type link")
    assert report(done)["zeros"] == pytest.approx(fit.zeros.to_dict())
    np.testing.assert_allclose(pd.read_csv("p.csv")["predicted"], fit.predict(type="link"))
    assert_refused(run(f"{line} poisson"), "--family-size needs --family negative-binomial")
