# GPU nodes: a generator on each GPU, and then a training process on each. Needs the `cuda` extra.
# Copy this file and fill in your site's names. docs/slurm.md describes every key.
partition: gpu
account: null
nodes: 2
gpus: 4
cpus: 16
memory: 64G
time: "04:00:00"
setup: []  # Shell lines, such as "module load python/3.11". Load no CUDA: pip brings its own.
directives: []  # More sbatch options, such as "--constraint=a100".
