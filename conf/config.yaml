defaults:
  - schema
  - _self_
  - problem: null
  - strategy: auto
  - override hydra/job_logging: none

hydra:
  job: {name: bptorch, chdir: false}
  output_subdir: null  # result.json holds the resolved config
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
    subdir: ${hydra.job.num}
  callbacks:
    sweep_folder: {_target_: bptorch.cli.sweeps.SweepFolder}
  help:
    template: |
      bptorch solves semilinear parabolic PDEs by branching diffusions.

      Examples:
        bptorch +experiment=d20_cos
        bptorch problem=allen_cahn problem.dim=1000 rtol=1e-3
        bptorch my_pde.yaml points=points.csv gradient=true
        bptorch -m problem=cos problem.dim=5,10,20 strategy=plain,resampling trees=1e6

      What to solve:
        problem=NAME        a shipped problem (default cos); or the path of a YAML problem file
        problem.KEY=VALUE   change it: problem.dim=50 problem.params.c=0.1 'problem.terminal=cos(x[0])'
        problem.domain=     '{kind: box, low: 0, high: inf}' or '{kind: ball, radius: 1}', with
                            problem.boundary= its values, or reflecting
        x=, t=              one point (default: the problem's x0, at t=0); or points=PATH, CSV or .npy
        gradient=true       estimate Du too
        derivatives=[x,xx,t,sigma]  these too, each with an error bar; rtol.xx=0.01 is its tolerance
        common=true         the points share their random numbers
        vary.K=[80,100,120] solve for each of these values of a param, on shared random numbers
      When to stop (whichever comes first; default trees=1e5):
        trees=, atol=, rtol=, max_seconds=
      How to run:
        strategy=NAME       default auto; settings as in strategy=plain strategy.lifetime.scale=5
        surrogate=PATH      use the surrogate.pt that an earlier run learned
        seed=, device=, dtype=, workers=, progress=
        executor=dask       a local Dask cluster; or a scheduler's address
        checkpoint=PATH     save progress there, and resume from it
        figure=pdf          write figures as PDF too; or svg, or [pdf,svg]
        -m                  sweep over comma-separated values
      Experiments:
        +experiment=NAME    with runs= repeats, or scale=paper; --config-dir DIR adds your own

      Each run writes result.json to a folder of its own under outputs/.

      ${choices:}

      --version prints the release, and --hydra-help Hydra's own flags.
