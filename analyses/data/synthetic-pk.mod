; An invented drug. The data are synthetic, and so are the .ext, .cov, .phi and .tab files beside this one:
; they were calculated for the example, in NONMEM's layout, and are not NONMEM's output.
$PROBLEM Oral PK in Phase 2 (synthetic)
$INPUT ID TIME AMT II ADDL DV EVID WT EGFR
$DATA synthetic-pk.csv IGNORE=@
$SUBROUTINES ADVAN2 TRANS2

$PK
TVCL = THETA(1) * (WT/70)**0.75 * (EGFR/90)**THETA(4)
TVV  = THETA(2) * WT/70
CL = TVCL * EXP(ETA(1))
V  = TVV * EXP(ETA(2))
KA = THETA(3) * EXP(ETA(3))
S2 = V

$ERROR
IPRED = F
Y = IPRED * (1 + EPS(1))

$THETA
(0, 5)   ; CL (L/h)
(0, 50)  ; V (L)
(0, 1)   ; KA (1/h)
0.5      ; eGFR on CL

$OMEGA BLOCK(2)
0.1       ; IIV CL
0.01 0.1  ; IIV V
$OMEGA
0.1       ; IIV KA
$SIGMA
0.04      ; proportional error

$ESTIMATION METHOD=1 INTERACTION MAXEVAL=9999
$COVARIANCE
$TABLE ID TIME DV PRED IPRED NOAPPEND ONEHEADER NOPRINT FILE=synthetic-pk.tab
