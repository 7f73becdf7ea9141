n_codes: 64
streams: null  # A codebook for each, such as [[spectrum], [delta_spectrum], [energy, delta_energy]].
distance: multi_feature  # Or standardized, euclidean.
initialization: splitting  # Of the codebook. Or kmeans.
probability_floor: 1e-4
