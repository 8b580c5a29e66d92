from importlib.metadata import version

import numpy as np
import pytest
from SALib import ProblemSpec
from SALib.util import read_param_file, scale_samples

from tests.helpers import FIXTURES
from torchsa._api.problem import Problem
from torchsa._inputs import distributions as d
from torchsa._io import problem_files
from torchsa._io.csv_writer import write_rows

PROBLEMS = FIXTURES / "problems"
WEATHER = Problem(
    {"rain": (0.5, 1500.25), "wind": d.Normal(10, 2.5), "soil": (-1, 1)},
    groups={"weather": ["rain", "wind"]},
)
SPEC = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [2, 3]]}


def read_problem(path, **options):
    return Problem(problem_files.read_problem(path, **options))


@pytest.fixture
def read(tmp_path):
    def read(text, suffix=".txt", encoding="utf-8", **options):
        path = tmp_path / f"problem{suffix}"
        path.write_bytes(text.encode(encoding))
        return read_problem(path, **options)

    return read


@pytest.mark.filterwarnings("ignore:Two-value format")
@pytest.mark.parametrize(
    ("dist", "bounds"),
    [
        ("unif", [-1, 3]),
        ("norm", [5, 2]),
        ("lognorm", [1, 0.5]),
        ("truncnorm", [0, 4, 1, 2]),
        ("logunif", [0.01, 10]),
        ("triang", [1, 5, 0.25]),
        ("triang", [5, 0.25]),
        ("weibull", [2, 3]),
        ("weibull", [2, 3, 10]),
    ],
)
def test_marginals_are_those_of_salib(dist, bounds):
    if dist == "weibull" and version("SALib") in ("1.5.0", "1.5.1"):
        pytest.skip("The SALib that goes with NumPy 1 has no Weibull distribution.")
    spec = {"num_vars": 1, "names": ["a"], "bounds": [bounds], "dists": [dist]}
    u = np.linspace(0.01, 0.99, 25)
    ours = Problem.from_salib(spec).distributions[0]._quantile(u)
    np.testing.assert_allclose(ours, scale_samples(u[:, None], spec)[:, 0], rtol=1e-7, atol=1e-12)


def test_salib_objects():
    spec = read_param_file(PROBLEMS / "salib.txt")
    assert Problem.from_salib(spec) == WEATHER
    assert Problem.from_salib(ProblemSpec(spec | {"outputs": ["y"]})) == WEATHER
    arrays = {key: np.array(value) for key, value in spec.items()}
    assert Problem.from_salib(arrays | {"sample_scaled": True, "title": "x"}) == WEATHER


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dist": ["norm"] * 2}, "'dist'. Did you mean 'dists'"),
        ({"distributions": ["norm"] * 2}, "Did you mean 'dists'"),
        ({"Groups": ["g"] * 2}, "Did you mean 'groups'"),
        ({"group_names": ["g"] * 2}, "Did you mean 'groups'"),
        ({"num_vars": 3}, "'num_vars' is 3, but there are 2 names"),
        ({"bounds": None}, "'bounds' must be a list"),
        ({"dists": "norm"}, "'dists' must be a list"),
        ({"groups": ["g"]}, "'groups' has 1 entries"),
        ({"dists": ["unif", "normal"]}, "Factor 'b'.*Did you mean 'norm'"),
        ({"dists": ["unif", "triang"]}, "Factor 'b'.*share of the range"),
        ({"bounds": [[0, 1], [0, 1, 2]]}, r"Factor 'b'.*\[low, high\]"),
        ({"bounds": [[0, 1], [3, 2]]}, "Factor 'b'"),
    ],
)
def test_salib_mistakes(change, message):
    with pytest.raises(ValueError, match=message):
        Problem.from_salib(SPEC | change)


@pytest.mark.parametrize("path", sorted(PROBLEMS.iterdir()), ids=lambda path: path.name)
def test_stored_files_hold_the_same_problem(path):
    assert Problem.from_file(path) == WEATHER


@pytest.mark.parametrize("header", ["", "My model\n\nNAME Lower_Bound Upper_Bound Group Dist\n"])
@pytest.mark.parametrize("end", ["\n", "{}\r\n", " # a note, 1; 2\r", "\n\n# note\n"])
@pytest.mark.parametrize("delimiter", [" ", "    ", "\t", ",", ", ", ";"])
def test_spellings_of_a_parameter_file(read, delimiter, end, header):
    text = header + (PROBLEMS / "salib.txt").read_text()
    text = text.replace(" ", delimiter).replace("\n", end.format(delimiter))
    assert read(text) == WEATHER
    if "," not in delimiter:
        assert read(text.replace(".", ","), encoding="utf-16") == WEATHER


@pytest.mark.parametrize(
    ("text", "factors", "groups"),
    [
        ("a 0 1.0D+03", {"a": (0, 1000)}, None),
        ("a\t\t−1\t1\nlong name\t0\t2", {"a": (-1, 1), "long name": (0, 2)}, None),
        ("x 1\t0\t1\tgroup 1", {"x 1": (0, 1)}, {"group 1": ["x 1"]}),
        ("pump #2,0,1\nNA,0,2", {"pump #2": (0, 1), "NA": (0, 2)}, None),
        ("a,0,1,,norm", {"a": d.Normal(0, 1)}, None),
        ("a,0,1,gamma,unif", {"a": (0, 1)}, {"gamma": ["a"]}),
        ("beta 0 1 beta\ngamma 0 2 gamma", {"beta": (0, 1), "gamma": (0, 2)}, None),
        ("a 0 1 1\nb 0 1 1", {"a": (0, 1), "b": (0, 1)}, {"1": ["a", "b"]}),
        ("name,min,max,note\na,0,1,from 1 to 2 or 3", {"a": (0, 1)}, None),
        ("name;min;max;note\na;0;1;see 1, 2, 3, 4", {"a": (0, 1)}, None),
        ("name,dist,values\na,empirical,1;2;4", {"a": d.Empirical([1, 2, 4])}, None),
        ("name,0,1\na,2,3", {"a": (2, 3)}, None),
        (",0,1\na,2,3", {"a": (2, 3)}, None),
        ("0,1,2\na,2,3", {"a": (2, 3)}, None),
        (",0,1,2\n0,a,2,3", {"a": (2, 3)}, None),
        ("a 0 1 A\nb 0 2 A", {"a": (0, 1), "b": (0, 2)}, {"A": ["a", "b"]}),
        ("name low high group\na 0 1 m", {"a": (0, 1)}, {"m": ["a"]}),
        ("name low high unit\na 0 1 m\nb 0 2 m", {"a": (0, 1), "b": (0, 2)}, None),
        ("a 0 1\n##b 0 1\n# between 0 and 1", {"a": (0, 1)}, None),
        (",min,max\na,0,1", {"a": (0, 1)}, None),
        (",name,min,max\n0,a,0,1", {"a": (0, 1)}, None),
        ("name,dist,mu,sigma\na,Normal,1,2", {"a": d.Normal(1, 2)}, None),
        ("name,dist,mu,sigma\na,log-normal,1,2", {"a": d.LogNormal(1, 2)}, None),
        ("name,dist,min,max\na,integer,1,4", {"a": d.Integer(1, 4)}, None),
        ("name,dist,value\na,constant,4", {"a": d.Constant(4)}, None),
        (
            'name,dist,values,probs\na,categorical,"1,2",0.25 0.75',
            {"a": d.Categorical([1, 2], [0.25, 0.75])},
            None,
        ),
    ],
)
def test_tables(read, text, factors, groups):
    assert read(text) == Problem(factors, groups)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,0,1,norm", "line 1, factor 'a': 'norm' is in the group column"),
        ("name,low,high,group\na,0,1,Normal", "'Normal' is in the group column"),
        ("a 0.001 10 log", "'log' is in the group column.*`name low high NA logunif`"),
        ("a 0 1 0.5", "'0.5' is in the group column"),
        ("a,-pi,pi\nb,0,1", "line 1: expected a name and two numbers"),
        ("a 0 1\nb 0", "line 2: expected a name and two numbers"),
        ("flow rate 0 1", "name with spaces in quotes"),
        ("a 0 1\nb 0 x", "line 2: high must be a plain number, not 'x'"),
        ("a 0 1\n\nb 2 1", "line 3, factor 'b'"),
        ("a 0 1\na 0 2", "line 2, factor 'a': give each factor a name of its own"),
        ("a 0 1 NA truncnorm", r"\[low, high, mean, sd\]"),
        ("a 0 1 NA unif 7", "'7' is in column 6"),
        ("a;0;1,234", "line 1: '1,234' could be 1234"),
        ("name,low,hihg\na,0,1", "line 1: 'hihg' is not a known .* Did you mean 'high'"),
        ("name,low,min\na,0,1", "gives 'low' a second time"),
        ("low,high\n0,1", "needs a column called 'name'"),
        ("name,low,high\na,0,", "has no 'high'"),
        ("name,low,high\na,0,1,5", "line 2: '5' is in column 4"),
        ("name,mean,sd\na,0,1", "'uniform' takes 'low', 'high', not 'mean', 'std'"),
        ("name,low,high,dist\na,0,1,norm", "takes 'mean', 'std', not 'low', 'high'"),
        ("name,dist,mean,sd\na,lognormal,1,2", "takes 'mu', 'sigma', not 'mean', 'std'"),
        ("name,dist,low,high\na,unifrom,1,2", "Did you mean 'uniform'"),
        ("name,low,high\n", "no factors"),
        ("", "no factors"),
    ],
)
def test_table_mistakes(read, text, message):
    with pytest.raises(ValueError, match=rf"problem\.txt: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "warning", "names"),
    [
        ("a 0 1 m\nb 0 2 m", "line 1: .*looks like a unit.*`name low high unit`", "ab"),
        ("a 0 1 m/s\nb 0 2 kg", "looks like a unit", "ab"),
        ("a 0 1 linear\nb 0 2 linear", "looks like a kind of factor", "ab"),
        ("a 0 10 5\nb 0 4 2", "looks like a nominal value", "ab"),
        ("a,0,1\n#2,0,1", "line 2: the row that starts with '#2' is left out", "a"),
        ("a 0 1\n# b 0 1", "line 2: .* left out", "a"),
        ("a,0,1,mix #A\nb,0,1,mix #B", "line 1 and 1 more: 'mix #A' is read only up to", "ab"),
        ("a 0 1 Wind\nb 0 1 wind", "'Wind' and 'wind' count as two groups", "ab"),
        ("parameter,0,1\na,0,1", "'parameter' is read as a header", "a"),
        ("input 0 1\na 0 1", "'input' is read as a factor", ["input", "a"]),
    ],
)
def test_what_was_probably_meant_is_said(read, text, warning, names):
    with pytest.warns(UserWarning, match=warning):
        assert read(text).names == tuple(names)


def test_an_option_settles_an_ambiguous_number(read):
    assert read("a;0;1,234", decimal=",") == Problem({"a": (0, 1.234)})
    assert read("a;0;1,234", decimal=".") == Problem({"a": (0, 1234)})


def test_written_names_read_back(tmp_path):
    names = ["=1+1", "<b>", "$x_1", "#a", "1", "a, b", 'a"b', "NA"]
    write_rows(tmp_path / "p.csv", ["name", "low", "high"], [(name, 0, 1) for name in names])
    assert list(read_problem(tmp_path / "p.csv").names) == names


def test_toml(read):
    text = '[factors]\r\n"Höhe" = {distribution = "beta", alpha = 2, beta = 7, unit = "m"}\r\n'
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert read(text, ".TOML", encoding) == Problem({"Höhe": d.Beta(2, 7)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 3\n[other]", "version 3.*Upgrade"),
        ("[factor]\na = [0, 1]", "Did you mean 'factors'"),
        ("[[factors]]\nname = 'a'", r"write a \[factors\] section"),
        ("[factors]\na = [0,5, 1,5]", r"factor 'a': write \[low, high\]"),
        ("[factors]\na = ['0', 1]", "factor 'a'"),
        ("[factors]\na = {distribution = 'beta', alhpa = 2, beta = 7}", "Did you mean 'alpha'"),
        ("[factors]\na = {distribution = 'normal', mean = 0, sd = 1, low = 0}", "not 'low'"),
        ("[factors]\na = [0, 1]\n[groups]\ng = ['b']", "'b'"),
        ("[factors]\na = [0, 1]\nb = (0, 1)", "line 3"),
        ("", "factor"),
    ],
)
def test_toml_mistakes(read, text, message):
    with pytest.raises(ValueError, match=rf"problem\.toml: .*{message}"):
        read(text, ".toml")


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(problem_files, "MAX_PROBLEM_BYTES", 2**20)
    with pytest.raises(ValueError, match="past the limit of 1 MiB"):
        read("a 0 1\n" * 2**18)


@pytest.mark.parametrize("header", ["", "name low high\n"])
def test_a_last_row_that_looks_like_a_summary_gets_a_warning(read, header):
    with pytest.warns(UserWarning, match="'Total' is read as a factor. If it is a summary"):
        assert read(header + "a 0 1\nb 0 2\nTotal 0 3").names == ("a", "b", "Total")
    assert read(header + "Total 0 3\na 0 1\nmean 0 2").names == ("Total", "a", "mean")
