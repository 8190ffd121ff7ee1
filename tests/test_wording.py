import numpy as np
import pytest

from parsmenkf import cycle, esmda
from parsmenkf.cli.arguments import parse
from parsmenkf.commands.files.type_lines import variable_lines
from parsmenkf.errors import InputError, suggest
from parsmenkf.formats.jobfile import read_job
from tests.support.files import analyze, kalman_mean, lon_lat, random_members, write_members, write_obs

NAMES = [
    "solver",
    "radius",
    "vertical_radius",
    "inflation",
    "retries",
    "lon",
    "ssh",
    "temp",
    "u",
    "v",
    "eastward_wind",
    "qg33",
    "qg65",
]


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("raduis", "'radius'"),
        ("retrys", "'retries'"),
        ("lno", "'lon'"),
        ("U", "'u'"),
        ("verticalRadius", "'vertical_radius'"),
        ("temperature", "'temp'"),
        ("infl", "'inflation'"),
        ("inflation_factor", "'inflation'"),
        ("qg35", "'qg33' or 'qg65'"),
    ],
)
def test_that_a_slip_gets_the_name_that_was_meant(word, meant):
    assert suggest(word, NAMES) == f"Did you mean {meant}?"


@pytest.mark.parametrize("word", ["outlier", "sst", "lat", "w", "northward_wind", "relaxation", "", "_"])
def test_that_another_word_gets_the_choices_and_no_guess(word):
    assert suggest(word, NAMES).startswith("Choose from: solver, radius,")


def test_that_the_choices_are_neither_endless_nor_an_empty_list():
    assert suggest("x", map("v{}".format, range(500))).endswith("v59 and 440 more.")
    assert suggest("x", []) == "There is none to choose from."


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("analyze --cycles 3", "It is an option of twin"),
        ("report out --json", "It is an option of inspect"),
        ("analyze --jbo a", "Did you mean '--job'"),
        ("analyze --colour", "See 'parsmenkf analyze --help'"),
    ],
)
def test_that_a_flag_of_another_command_is_called_that(words, hint):
    with pytest.raises(InputError, match=hint):
        parse(words.split())


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("cycles = 3", "It is a setting of twin and run"),
        ("[[observations]]\nfiles = 'a.csv'\nrtps = 0.5", "Put it at the top of the file"),
    ],
)
def test_that_a_key_in_the_wrong_place_is_told_its_place(tmp_path, text, hint):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=hint):
        read_job(tmp_path / "job.toml", "analyze")


@pytest.mark.parametrize(
    ("option", "hint"),
    [
        ("outlier", "It is an option of analyze and cycle"),
        ("radius", "Give localization=Localization"),
        ("retrys", "Did you mean 'retries'"),
    ],
)
def test_that_an_option_of_another_function_is_called_that(option, hint):
    with pytest.raises(InputError, match=hint):
        esmda(np.eye(3), lambda x: x, np.ones(3), 1.0, **{option: 3})
    with pytest.raises(InputError, match=r"It is an option of analyze\. "):
        cycle(np.eye(3), lambda x, *_: x, [np.ones(3)], 1.0, inplace=True)


def test_that_the_closing_words_tell_what_changed_from_what_did_not(tmp_path):
    prior = random_members()
    fixed = {f"depth{k}": ("lat lon", np.full(prior[0].shape, 5.0 + k)) for k in range(13)}
    members = write_members(
        tmp_path, lambda k: {**lon_lat(), **fixed, "s": ("lat lon", 2 * prior[k]), "t": ("lat lon", prior[k])}
    )
    summary = analyze(tmp_path, ensemble=members, obs=write_obs(tmp_path, [(10, -10, 3)])).summary

    lines = variable_lines(summary["variables"], summary["observations"]["types"])

    rows = prior.reshape(len(prior), -1)
    step = np.sqrt(np.mean((kalman_mean(rows, rows[:, :1], np.array([3.0])) - rows.mean(axis=0)) ** 2))
    assert summary["variables"]["t"]["increment"] == pytest.approx(step)
    assert [line.split(":")[0].strip() for line in lines] == ["changed", "t", "s", "unchanged"]
    assert lines[0] == "changed: 2 of 15 variables"
    assert lines[2].endswith(f"rms increment {2 * step:.3g}")
