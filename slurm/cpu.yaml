# CPU nodes: a generator on each core, and a training process on each node.
# Copy this file and fill in your site's names. docs/slurm.md describes every key.
partition: null  # The site's default.
account: null
nodes: 2
cpus: 4
memory: 8G
time: "04:00:00"
setup: []  # Shell lines, such as "module load python/3.11".
directives: []  # More sbatch options, such as "--qos=normal".
