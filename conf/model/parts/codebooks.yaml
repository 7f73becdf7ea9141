n_codes: 64
streams: null  # A codebook for each, such as [[spectrum], [delta_spectrum], [energy, delta_energy]].
distance: by_kind  # Or multi_feature, standardized, euclidean.
initialization: splitting  # Of the codebook. Or kmeans.
probability_floor: 1e-4
