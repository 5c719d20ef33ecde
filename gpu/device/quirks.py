"""What particular drivers claim and cannot keep. None of it was measured here: each rule names its source."""

from ..plan.capabilities import Capabilities, DriverId, VendorId

# ncnn's ResNet-50 takes 18 times as long on a Raspberry Pi 5's GPU as on its CPU.
SLOWER_THAN_THE_CPU = frozenset({DriverId.MESA_V3DV})
# Vulkan over Direct3D 12. The same GPU is often listed with its native driver too, which ggml prefers.
TRANSLATION_LAYERS = frozenset({DriverId.MESA_DOZEN})
# MoltenVK compiles every shader of a stored pipeline cache as it reads it, whichever model it came from.
SLOWED_BY_A_STORED_CACHE = frozenset({DriverId.MOLTENVK})

XE2_SUBGROUP_SIZE = 16  # the smallest; earlier Intel GPUs go down to 8


def objection_to_matrices(device: Capabilities, mixed_sign_dots: bool) -> str:
    """Say why the cooperative matrices that a driver lists are better left alone, if they are.

    `mixed_sign_dots` tells whether dot products of signed with unsigned bytes are accelerated. AMD added that
    instruction in RDNA 3, together with the matrix units.
    """
    if device.device_class == "software":
        return "a software device only emulates cooperative matrices"
    if device.vendor_id == VendorId.AMD and not mixed_sign_dots:  # as in ggml and ncnn
        return "AMD's drivers only emulate cooperative matrices before RDNA 3"
    if device.vendor_id == VendorId.INTEL and device.matrix_subgroup_size < XE2_SUBGROUP_SIZE:  # as in ggml
        gains = device.device_class == "integrated" and device.driver_id == DriverId.INTEL_WINDOWS
        return "" if gains else "cooperative matrices are reported to be slower on Intel GPUs before Xe2"
    if device.vendor_id == VendorId.QUALCOMM:  # by ncnn's users
        return "cooperative matrices are reported to give wrong results on Adreno"
    return ""
