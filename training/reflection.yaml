# Whole scenes at about the size at which the model sees them; some have no reflection.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.LearnedReflection
      init_args: {method: gradients}
    loss: psnr
    optimizer: muon
    learning_rate: 0.003
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: &folders [data/train_gb82, data/train_clic, data/train_cid22]
    corruption:
      class_path: torchrestore.train.corruptions.Scene
      init_args:
        soften: 0.1
        softness: [0.4, 0.9]
        darken: 0.5
        corruption:
          class_path: torchrestore.train.corruptions.OneOf
          init_args:
            weights: [88, 12]
            corruptions:
              - class_path: torchrestore.train.corruptions.Reflection
                init_args: {folders: *folders}
              - class_path: torchrestore.train.corruptions.GaussianNoise
                init_args: {sigma: 0.0, clip: 1.0}
    crop: 128
    batch_size: 6
    scales: [0.15, 0.25, 0.28, 0.32, 0.4, 0.5, 0.7]
    shuffle_colours: true
    contrast: 1.3
    validation: 0.07
    grey: 0.03
trainer:
  max_epochs: 4
  limit_train_batches: 1000
  gradient_clip_val: 1.0
