import numpy as np
import pytest
import soundfile

import hmmtorch as ht
from hmmtorch.data import Corpus, Utterance, with_segments
from hmmtorch.data.formats.segments import read_segments
from hmmtorch.features import LPC, FrontEnd
from hmmtorch.workflows import WordModels
from hmmtorch.workflows.segmenting import state_boundaries

FRONT_END = FrontEnd(LPC(window_ms=20, hop_ms=10), sample_rate=8000)


@pytest.mark.parametrize(
    "text",
    [
        "path,start\na.wav,0.25\na.wav,0.1\n",
        "Phones\r\n\r\nPath ; Start ; End ; Label\r\n./a.wav;0,1;0,25;s\r\na.wav;0,25;0,4;i\r\n",
    ],
)
def test_starts_are_read_in_order(text, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    assert read_segments(tmp_path / "s.csv") == {tmp_path / "a.wav": (0.1, 0.25)}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a.wav,soon", "line 2, has 'soon', which is not a time"),
        ("a.wav,-1", "'-1'"),
        ("a.wav,nan", "'nan'"),
        ("a.wav,1\na.wav,1.0", "line 3, starts a second segment"),
        ("b.wav,0", "b.wav, which is not a recording of words"),
        ("", "lists no segments"),
    ],
)
def test_a_fault_is_named(rows, message, tmp_path):
    (tmp_path / "s.csv").write_text(f"path,start\n{rows}")
    with pytest.raises(ht.InputError, match=message):
        with_segments(Corpus("words", [Utterance(tmp_path / "a.wav")], []), tmp_path / "s.csv")


def test_a_frame_belongs_to_the_segment_of_its_centre(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.sin(np.arange(8000)), 8000)
    assert state_boundaries(FRONT_END, Utterance(path, segments=(0, 0.095, 0.505)), 98) == [9, 50]
    with pytest.raises(ht.InputError, match="Times are in seconds"):
        state_boundaries(FRONT_END, Utterance(path, segments=(0, 95)), 98)


def test_a_words_recordings_must_agree_on_their_number_of_segments():
    takes = [Utterance(f"{n}.wav", "yes", segments=tuple(range(n))) for n in (2, 3)]
    with pytest.raises(ht.InputError, match=r"2\.wav and 3\.wav"):
        WordModels(FRONT_END, ht.Quantized, n_states=5).build(takes)
