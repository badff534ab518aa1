# Starts from the denoiser. All kernels are generated.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.LearnedDeconvolve
    loss: psnr
    optimizer: muon
    learning_rate: 0.001
    initial: denoise
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.CameraBlur
      init_args: {size: 25, sigma: [0.002, 0.05]}
    crop: 96
    batch_size: 4
    scales: [1.0, 0.7, 0.5, 0.35]
    shuffle_colours: true
    validation: 0.07
trainer:
  max_epochs: 1
  limit_train_batches: 500
  precision: bf16-mixed
  gradient_clip_val: 1.0
