"""The commands, on a model whose network is a plain module."""

import importlib.util
import sys

import numpy as np
import pytest
import soundfile

import hmmtorch as ht

PLUGIN = '''
import torch

class Tones(torch.nn.Module):
    """CTC scores: the blank if no band stands out, or else the louder half of the bands."""

    def __init__(self, size, step=2, hidden=1):
        super().__init__()
        self.step, self.layer = step, torch.nn.MultiheadAttention(5 * size, hidden)

    def forward(self, frames, lengths):
        low, high = frames[:, :: self.step].unbind(2)
        return 9 * torch.stack([0 * low + 2, low - high, high - low], 2), -(-lengths // self.step)
'''


@pytest.mark.parametrize("hidden", [1, 5])
def test_the_commands_find_it_in_a_plugin_and_give_seconds(hmmtorch, tmp_path, hidden):
    (plugin := tmp_path / f"tones{hidden}.py").write_text(PLUGIN)
    spec = importlib.util.spec_from_file_location("unnamed", plugin)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    criterion = ht.MMILoss(ht.Lexicon({"lo": "A", "hi": "B"}), topology="ctc")
    front_end = ht.features.FrontEnd(ht.features.MelBands(n_bands=2), sample_rate=8000)
    language, network = ht.LanguageModel(["lo", "hi"]), module.Tones(3, 3, hidden)
    model = criterion.transcriber(network, language, front_end=front_end, subsampling=3)
    ht.save(model, tmp_path / "model")
    hertz = np.repeat([0, 300, 0, 3000, 0], [2400, 4800, 2400, 2400, 2400])
    noise = np.random.default_rng(0).normal(0, 1e-3, len(hertz))
    soundfile.write(
        tmp_path / "a.wav", noise + np.sin(np.pi / 4000 * hertz * range(len(hertz))) / 2, 8000
    )
    inputs = f"checkpoint={tmp_path}/model", f"input={tmp_path}/a.wav"
    with pytest.raises(SystemExit, match=r"is a Tones.*plugins=FILE\.py"):
        hmmtorch("score", *inputs)
    if hidden > 1:  # The network does not keep that argument, and no shape or repr shows it.
        with pytest.raises(SystemExit, match=r"network = Tones\(\.\.\.\)"):
            hmmtorch("score", *inputs, f"plugins={plugin}")
        del sys.modules[plugin.stem]
        plugin.write_text(f"{PLUGIN}\nnetwork = Tones(3, 3, 5)")
    scored = hmmtorch("score", *inputs, f"plugins={plugin}").folder
    assert "lo hi" in (scored / "predictions.csv").read_text()
    lines = (hmmtorch("align", *inputs, f"plugins={plugin}").folder / "words.ctm").read_text()
    times = [float(x) for line in lines.splitlines() for x in line.split()[2:4]]
    assert times == pytest.approx([0.3, 0.6, 1.2, 0.3], abs=0.05)
