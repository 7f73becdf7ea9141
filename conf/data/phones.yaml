# Audio anywhere under a folder, with .lab, .phn or .TextGrid files of the same names.
_target_: hmmtorch.data.read_phone_corpus
root: ???
test: null  # A second such folder, to test on.
n_test: 0  # With none, test on the last so many recordings.
encoding: null  # For files that are not UTF-8.
pauses: [pau, sil, sp, "h#", epi, ssil]  # Error rates leave these out.
# TIMIT's and CMU ARCTIC's.
vowels: [aa, ae, ah, ao, aw, ax, ax-h, axr, ay, eh, er, ey, ih, ix, iy, ow, oy, uh, uw, ux]
equivalents: null  # What may stand for a phone in a second score, such as {ih: [ix], m: [n, em]}.
