# Audio anywhere under a folder, with .lab, .phn or .TextGrid files of the same names.
_target_: hmmtorch.data.read_phone_corpus
root: ???
test: null  # A test folder with the same layout.
n_test: 0  # Without a test folder, test on this many recordings from the end.
encoding: null  # For files that are not UTF-8.
pauses: [pau, sil, sp, "h#", epi, ssil]  # Ignored in error rates.
# The vowels of TIMIT and CMU ARCTIC.
vowels: [aa, ae, ah, ao, aw, ax, ax-h, axr, ay, eh, er, ey, ih, ix, iy, ow, oy, uh, uw, ux]
equivalents: null  # Substitutions accepted in a second, lenient score: {ih: [ix], m: [n, em]}.
