# The paper's scheme a.
label: 'a: exact'
strategy: plain
