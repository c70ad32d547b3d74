"""The command line leaves the names of laws to the registries."""

import pytest

from bayesfrail.cli.arguments import build_parser


@pytest.mark.parametrize("option", ["baseline", "frailty"])
@pytest.mark.parametrize("command", ["fit data.csv formula", "sbc data.csv formula", "simulate"])
def test_a_law_that_the_help_does_not_name_is_passed_on(command, option):
    arguments = build_parser().parse_args([*command.split(), f"--{option}", "newly_registered"])
    assert getattr(arguments, option) == "newly_registered"
