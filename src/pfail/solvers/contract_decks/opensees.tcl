set E 2e11
set P 1e4
model basic -ndm 1 -ndf 1
foreach {tag x} {10 0 20 1 30 2} { node $tag $x }
fix 10 1
uniaxialMaterial Elastic 1 $E
element Truss 7 10 20 1e-3 1
element Truss 9 20 30 1e-3 1
pattern Plain 1 Linear { load 30 $P }
constraints Plain; numberer Plain; system BandGeneral; algorithm Linear; integrator LoadControl 1.0
analysis Static
analyze 1
