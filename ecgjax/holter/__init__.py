"""Long recordings and streams: beats, denoising and the report."""
