"""Every public argument is described, and the main names have examples that work."""

import doctest
import inspect
import re

import pytest

import hmmtorch as ht

MAIN = """HMM SemiMarkovHMM SecondOrderHMM Recognizer Transcriber TemplateRecognizer
TemplateTranscriber GaussianMixture StudentMixture Categorical Poisson Quantized SemiContinuous
Codebook Streams Transformed Neural Lexicon LanguageModel Prior fit fit_discriminative adapt save
hmm_distance dtw_distances use_backend functional.log_likelihood functional.viterbi
functional.posteriors functional.expectations functional.dtw features.FrontEnd data.read_audio
data.read_folder data.split_corpus workflows.train workflows.compare workflows.score
plots.transition_graph sklearn.HMMClassifier"""


def public():
    """Each public class and function, and the methods that the package gives those classes."""
    for prefix, module in {"": ht, **{f"{x}.": getattr(ht, x) for x in ht._SUBMODULES}}.items():
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield prefix + name, value
            for own, method in (
                inspect.getmembers(value, callable) if inspect.isclass(value) else ()
            ):
                ours = (getattr(method, "__module__", None) or "").startswith("hmmtorch")
                if ours and inspect.isroutine(method) and (own[0] != "_" or own == "__call__"):
                    yield f"{prefix}{name}.{own}", method


PUBLIC = dict(public())


def described(value):
    """The names that head an entry under Args or Attributes, or stand as code in the text."""
    text = (inspect.getdoc(value) or "").partition("Example:")[0]
    heads = re.findall(r"^    ([\w*, ]+): ", text, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(heads + re.findall(r"``\**(\w+)``", text))))


def test_every_public_argument_is_in_its_docstring():
    missing = {}
    for name, value in PUBLIC.items():
        if value in (ht.InputError, ht.Statistics, ht.Component, ht.SequenceModel):
            continue  # Their constructors are Python's or torch's.
        if (inspect.getdoc(value) or "").startswith("Internal: "):
            continue  # Other packages of hmmtorch call it, but it is not public.
        if absent := {*inspect.signature(value).parameters} - described(value) - {"self"}:
            missing[f"{value.__module__}.{value.__qualname__}"] = name, sorted(absent)
    assert not missing, "\n".join(f"{x} (as {y}): {z}" for x, (y, z) in sorted(missing.items()))


def examples(value):
    return doctest.DocTestParser().get_examples(value.__doc__ or "")


def test_the_main_names_have_examples():
    assert [name for name in MAIN.split() if not examples(PUBLIC[name])] == []


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if examples(value)])
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed
