# The keys are those of rabiner.yaml and peinado.yaml. `published` is for TI46's alphabet.
title: Zhang, Loke, Togneri and Alder's comparison
base: [experiment=phoneme_codebook]

tables:
  table_1:
    title: "Table 1: a phoneme codebook against a continuous HMM and plain VQ"
    rows:
      - name: &continuous Continuous HMM, a full Gaussian for each of 5 states
        set: [model=gmm, model.n_components=1, model.covariance=full, model.variance_floor=1e-3]
        published: 4.38
      - name: &phonemes Phoneme codebook of 81 Gaussians
        published: 3.44
        against: *continuous
      - name: Plain VQ, 81 centroids
        set: [model=discrete, model.n_codes=81]
        against: *phonemes
      - name: Phoneme codebook, of a chosen size
        tune: &sizes {model.n_codes: [81, 128, 192, 256]}
        against: *continuous
      - name: Plain VQ, of a chosen size
        set: [model=discrete]
        tune: *sizes
        against: Phoneme codebook, of a chosen size
