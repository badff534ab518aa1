# Mostly camera noise on soft scenes. White noise, and pictures with none, come on sharp ones.
# It continues from the shipped weights; to start afresh, drop `initial` and train for 20 epochs.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.CameraDenoise
    loss: psnr
    optimizer: muon
    learning_rate: 0.001
    floor: 0.00001
    initial: denoise-camera
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic, data/train_cid22]
    corruption:
      class_path: torchrestore.train.corruptions.OneOf
      init_args:
        weights: [42, 46, 9, 2, 1]
        corruptions:
          - class_path: torchrestore.train.corruptions.Scene
            init_args:
              tell: true
              corruption: {class_path: torchrestore.train.corruptions.CameraNoise}
          # Faint, smeared noise on soft scenes, as a good camera's JPEGs have it.
          - class_path: torchrestore.train.corruptions.Scene
            init_args:
              tell: true
              soften: 0.95
              softness: [0.9, 2.6]
              corruption:
                class_path: torchrestore.train.corruptions.CameraNoise
                init_args: {sigma: [0.007, 0.03], luma_smear: [0.4, 1.5], quality: [85, 100]}
          - class_path: torchrestore.train.corruptions.Scene
            init_args:
              tell: true
              soften: 0.2
              darken: 0.1
              corruption:
                class_path: torchrestore.train.corruptions.GaussianNoise
                init_args: {sigma: [0.005, 0.2], clip: 0.7}
          - class_path: torchrestore.train.corruptions.Scene
            init_args:
              tell: true
              soften: 0.1
              darken: 0.1
              corruption:
                class_path: torchrestore.train.corruptions.GaussianNoise
                init_args: {sigma: 0.0, clip: 1.0}
          - class_path: torchrestore.train.corruptions.Scene
            init_args:
              tell: true
              soften: 0.1
              darken: 0.1
              corruption:
                class_path: torchrestore.train.corruptions.JPEG
                init_args: {quality: [85, 100], full_chroma: 0.5}
    crop: 96
    batch_size: 8
    scales: [1.0, 1.0, 0.7, 0.5]
    shuffle_colours: true
    validation: 0.1
    grey: 0.06
trainer:
  max_epochs: 3
  limit_train_batches: 1000
  gradient_clip_val: 1.0
