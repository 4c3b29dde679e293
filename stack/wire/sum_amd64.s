//go:build !purego

#include "textflag.h"

// Vectors have no carry, so each 64-bit lane is added whole, where it may wrap,
// and its high half is added apart. The sum of the low halves is then exactly
// wholes - highs<<32.
#define ADD32(offset, wholes, highs) \
	VMOVDQU offset(SI), Y4;     \
	VPADDQ  Y4, wholes, wholes; \
	VPSRLQ  $32, Y4, Y4;        \
	VPADDQ  Y4, highs, highs

// func sumAVX2(b []byte) uint64
TEXT ·sumAVX2(SB), NOSPLIT, $0-32
	MOVQ  b_base+0(FP), SI
	MOVQ  b_len+8(FP), CX
	VPXOR Y0, Y0, Y0
	VPXOR Y1, Y1, Y1
	VPXOR Y2, Y2, Y2
	VPXOR Y3, Y3, Y3
	CMPQ  CX, $128
	JB    by32

by128:
	ADD32(0, Y0, Y1)
	ADD32(32, Y2, Y3)
	ADD32(64, Y0, Y1)
	ADD32(96, Y2, Y3)
	ADDQ $128, SI
	SUBQ $128, CX
	CMPQ CX, $128
	JAE  by128

by32:
	CMPQ CX, $32
	JB   lanes
	ADD32(0, Y0, Y1)
	ADDQ $32, SI
	SUBQ $32, CX
	JMP  by32

lanes:
	VPADDQ       Y2, Y0, Y0
	VPADDQ       Y3, Y1, Y1
	VPSLLQ       $32, Y1, Y2
	VPSUBQ       Y2, Y0, Y0
	VPADDQ       Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPADDQ       X1, X0, X0
	VPSRLDQ      $8, X0, X1
	VPADDQ       X1, X0, X0
	VMOVQ        X0, AX
	VZEROUPPER
	MOVQ         AX, ret+24(FP)
	RET
