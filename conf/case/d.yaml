# The paper's scheme d.
label: 'd: exact, resampling'
strategy: {kind: resampling, selection: multinomial, threshold: 1}
