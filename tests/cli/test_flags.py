"""A flag means one thing in all commands."""

import argparse
import collections

import pytest

from torchrestore.cli import build_parser


def shown_flags():
    """Each flag that ``--help`` lists, with its action in every command that has it."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = collections.defaultdict(dict)
    for name, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings if action.help != argparse.SUPPRESS else ():
                flags[flag][name] = action
    return flags


SHARED = {flag: uses for flag, uses in shown_flags().items() if len(uses) > 1}


@pytest.mark.parametrize("flag", sorted(set(SHARED) - {"--method"}))
def test_a_flag_takes_one_kind_of_value(flag):
    def kind(action):
        value = (
            "switch" if action.nargs == 0 else action.type if action.type in (int, float) else str
        )
        return value, tuple(action.choices or ())

    kinds = {command: kind(action) for command, action in SHARED[flag].items()}
    assert len(set(kinds.values())) == 1, kinds


def test_the_help_teaches_no_old_name_of_a_method():
    for command, action in SHARED["--method"].items():
        shown = action.metavar.strip("{}").split(",") if action.metavar else action.choices
        assert not {"li", "deng", "paper"} & set(shown), command
