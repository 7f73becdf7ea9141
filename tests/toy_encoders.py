"""Tiny encoders with random weights."""

import transformers

SIZES = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
CONVOLUTIONS = SIZES | {
    "conv_dim": [8] * 7,
    "intermediate_size": 16,
    "num_conv_pos_embeddings": 4,
    "num_conv_pos_embedding_groups": 2,
}
CONFIGS = {
    "whisper": transformers.WhisperConfig(
        d_model=16,
        encoder_layers=3,
        decoder_layers=1,
        encoder_attention_heads=2,
        decoder_attention_heads=2,
        encoder_ffn_dim=16,
        decoder_ffn_dim=16,
        max_source_positions=80,
        init_std=0.2,
    ),
    "wav2vec2": transformers.Wav2Vec2Config(**CONVOLUTIONS),
    "xls-r": transformers.Wav2Vec2Config(
        **CONVOLUTIONS, feat_extract_norm="layer", do_stable_layer_norm=True
    ),
    "hubert": transformers.HubertConfig(**CONVOLUTIONS),
}


def saved_encoder(name, root):
    transformers.AutoModel.from_config(CONFIGS[name]).save_pretrained(root / name)
    return str(root / name)
