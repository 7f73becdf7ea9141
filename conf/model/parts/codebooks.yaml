n_codes: 64
streams: null  # One codebook each, such as [[spectrum], [delta_spectrum], [energy, delta_energy]].
distance: by_kind  # Or multi_feature, standardized, euclidean.
initialization: splitting  # Codebook initialisation: splitting or kmeans.
probability_floor: 1e-4
