"""The worked case, run as its page gives it."""

import json
import re
import shlex
import shutil

import matplotlib

from ..helpers import ROOT, close

PAGE = (ROOT / "docs/cases/ball-drop.md").read_text("utf-8")


def test_the_page_and_an_independent_calculation_agree_with_the_command(cli, data, here):
    shutil.copytree(data / "balldrop", here, dirs_exist_ok=True, copy_function=shutil.copyfile)
    here.chmod(0o700)
    (command,) = re.findall(r"```sh\ntorchppk (.*?)```", PAGE, re.DOTALL)
    status, _, err = cli(*shlex.split(command.replace("\\\n", "")))
    assert status == 0 and (here / "results/report.html").exists(), err
    result = json.loads((here / "results/result.json").read_text())
    # With a quadrature on the four balls, written out by hand.
    for name, expected, tolerance in (("C", [0.56, 0.43, 0.72], 0.08), ("G", [9.95, 9.45, 10.57], 0.3)):
        found = [result["theta"][name], *result["interval"][name]]
        printed = re.findall(rf"\| {name} \| (\S+) \| (\S+) to (\S+) \|", PAGE)[0]
        close(found, expected, atol=tolerance)
        close(found, [float(number) for number in printed], atol=tolerance / 3)
    matplotlib.use("agg")
    (code,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(code, {})
    assert (here / "ball-drop.png").exists()
