# Synthetic digits from a formant synthesiser. Nothing is downloaded.
_target_: hmmtorch.data.synthetic_digits
write_to: null  # Where the audio is written. By default, in the cache.
train_speakers: 16
test_speakers: 12
takes: 4  # Recordings per speaker and digit.
voice_seed: 0
