"""One recording in every format, written by another library than reads it if there is one."""

import base64
import zlib
from datetime import datetime

import hdf5storage
import numpy as np
import pydicom
import pyedflib
import scipy.io
import wfdb
from helpers import LEADS, write_challenge, write_cpsc

from ecgjax.simulate._heart import make_heart, make_rhythm, make_signal

EIGHT = [0, 1, *range(6, 12)]
EIGHT_LEADS = [LEADS[index] for index in EIGHT]
COUNT_MV = 0.00488  # of MUSE and Hefei


def ecg(seconds=10, fs=500, diagnosis="RBBB", seed=0):
    """Twelve simulated leads in mV, to the µV."""
    rng = np.random.default_rng(seed)
    heart = make_heart(diagnosis, rng)
    return make_signal(heart, make_rhythm(heart, seconds, rng), seconds, fs, rng).round(3)


def microvolts(signal):
    return np.rint(signal * 1000).astype(np.int16)


def write_wfdb(path, signal, leads=LEADS, fmt="16"):
    count = len(leads)
    wfdb.wrsamp(
        path.stem, 500, ["mV"] * count, list(leads), d_signal=microvolts(signal).astype(int),
        fmt=[fmt] * count, adc_gain=[1000] * count, baseline=[0] * count,
        write_dir=str(path.parent),
    )  # fmt: skip


def write_segments(path, signal):
    half = len(signal) // 2
    write_wfdb(path.with_stem("first"), signal[:half])
    write_wfdb(path.with_stem("second"), signal[half:], fmt="24")
    path.write_text(f"r/2 12 500 {len(signal)}\nfirst {half}\nsecond {len(signal) - half}\n")


def write_edf(path, signal, leads=LEADS, others=()):
    """`others` are (label, units, rate) of channels that come first."""
    top = 2**23 if path.suffix == ".bdf" else 2**15
    kind = pyedflib.FILETYPE_BDFPLUS if path.suffix == ".bdf" else pyedflib.FILETYPE_EDFPLUS
    channels = [*others, *((f"ECG {lead}", "uV", 500) for lead in leads)]
    limits = {
        "physical_min": -8000,
        "physical_max": 9000,
        "digital_min": -top,
        "digital_max": top - 1,
    }
    with pyedflib.EdfWriter(str(path), len(channels), kind) as file:
        file.setSignalHeaders(
            [
                {"label": n, "dimension": u, "sample_frequency": fs, **limits}
                for n, u, fs in channels
            ]
        )
        file.setPatientCode("p7")
        file.setSex(0)
        file.setBirthdate(datetime(1960, 6, 1))
        file.setStartdatetime(datetime(2021, 5, 1))
        waves = [np.sin(np.arange(len(signal) * fs // 500.0)) for _, _, fs in others]
        file.writeSamples([*waves, *np.ascontiguousarray(signal.T * 1000)])


def write_muse(path, signal):
    def waveform(kind, samples):
        text = f"<Waveform><WaveformType>{kind}</WaveformType><SampleBase>50</SampleBase>"
        text += "<SampleExponent>1</SampleExponent>"
        for index in EIGHT:
            data = np.rint(samples[:, index] / COUNT_MV).astype("<i2").tobytes()
            fields = {
                "LeadSampleCountTotal": len(samples),
                "LeadAmplitudeUnitsPerBit": 4.88,
                "LeadAmplitudeUnits": "MICROVOLTS",
                "LeadID": LEADS[index],
                "LeadDataCRC32": zlib.crc32(data),
                "WaveFormData": base64.encodebytes(data).decode(),
            }
            text += f"<LeadData>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</LeadData>"
        return f"{text}</Waveform>"

    path.write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<!DOCTYPE RestingECG SYSTEM "restecg.dtd">\n'
        "<RestingECG><PatientDemographics><PatientID>p7</PatientID><PatientAge>60</PatientAge>"
        "<AgeUnits>YEARS</AgeUnits><Gender>FEMALE</Gender><Name>Zoë</Name></PatientDemographics>"
        f"{waveform('Median', signal[:100])}{waveform('Rhythm', signal)}</RestingECG>",
        "latin-1",
    )


def dicom_item(**fields):
    item = pydicom.Dataset()
    item.update(fields)
    return item


def write_dicom(path, signal, syntax=pydicom.uid.ExplicitVRLittleEndian):
    """With a baseline and a correction factor, and after a median beat."""
    channels = [
        dicom_item(
            ChannelSourceSequence=[dicom_item(CodeValue=f"2:{number}", CodeMeaning="отведение")],
            ChannelSensitivity=2,
            ChannelSensitivityUnitsSequence=[dicom_item(CodeValue="uV")],
            ChannelSensitivityCorrectionFactor=0.5,
            ChannelBaseline=40,
        )
        for number in (1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8)
    ]
    kind = "<i2" if syntax.is_little_endian else ">i2"
    groups = [
        dicom_item(
            WaveformOriginality=origin,
            NumberOfWaveformChannels=12,
            NumberOfWaveformSamples=len(samples),
            SamplingFrequency=500,
            ChannelDefinitionSequence=channels,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="SS",
            WaveformData=(microvolts(samples) - 40).astype(kind).tobytes(),
        )
        for origin, samples in (("DERIVED", signal[:100]), ("ORIGINAL", signal))
    ]
    dataset = dicom_item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=pydicom.uid.TwelveLeadECGWaveformStorage,
        SOPInstanceUID="1.2.3",
        PatientID="p7",
        PatientSex="F",
        PatientBirthDate="19600601",
        StudyDate="20210501",
        WaveformSequence=groups,
    )
    dataset.file_meta = pydicom.dataset.FileMetaDataset(dicom_item(TransferSyntaxUID=syntax))
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)


def described(signal):
    return {"signal": signal, "fs": 500.0, "units": "mV", "leads": np.array(LEADS)}


def write_mat73(path, signal):
    variables = described(signal) | {"leads": np.array(LEADS, object)}
    hdf5storage.savemat(str(path), {"record": variables}, store_python_metadata=False)


def write_table(path, signal, delimiter=","):
    header = delimiter.join(["time (s)", *(f"{lead} (mV)" for lead in LEADS)])
    table = np.column_stack([np.arange(len(signal)) / 500, signal])
    np.savetxt(path, table, "%.3f", delimiter, header=header, comments="")


def write_hefei(path, signal):
    np.savetxt(
        path, np.rint(signal[:, EIGHT] / COUNT_MV), "%d", header=" ".join(EIGHT_LEADS), comments=""
    )


def write_watch(path, signal):
    head = (
        'Name,A\nDate of Birth,"Jun 1, 1960"\nRecorded Date,2021-05-01 12:00:00 +0200\n'
        'Device,"Watch6,2"\nSample Rate,500 hertz\n\n\nLead,Lead I\nUnit,µV\n'
    )
    np.savetxt(path, signal[:, 0] * 1000, "%.3f", header=head, comments="", encoding="utf-8")


FLAGS = {"fs": 500, "units": "mV", "leads": ",".join(LEADS)}
# The file's name, how to write it, the flags that it needs, and its resolution in mV.
FORMATS = {
    "wfdb": ("r.hea", write_wfdb, {}, 0),
    "segments": ("r.hea", write_segments, {}, 0),
    "challenge": ("r.mat", lambda path, x: write_challenge(path.parent, "r", microvolts(x)), {}, 0),
    "cpsc": ("r.mat", lambda path, x: write_cpsc(path.parent, "r", x), {}, 0),
    "mat4": ("r.mat", lambda path, x: scipy.io.savemat(path, {"val": x.T}, format="4"), FLAGS, 0),
    "mat5": ("r.mat", lambda path, x: scipy.io.savemat(path, described(x)), {}, 0),
    "mat7": (
        "r.mat",
        lambda path, x: scipy.io.savemat(
            path, {"s": described(x.T) | {"leads": np.array(LEADS, object)}}, do_compression=True
        ),
        {},
        0,
    ),
    "mat73": ("r.mat", write_mat73, {}, 0),
    "npy": ("r.npy", lambda path, x: np.save(path, x.T[None]), FLAGS, 0),
    "npz": ("r.npz", lambda path, x: np.savez_compressed(path, **described(x)), {}, 0),
    "csv": ("r.csv", write_table, {}, 0),
    "tsv": ("r.tsv", lambda path, x: write_table(path, x, "\t"), {}, 0),
    "text": ("r.txt", np.savetxt, FLAGS, 0),
    "hefei": ("r.txt", write_hefei, {}, COUNT_MV / 2),
    "watch": ("r.csv", write_watch, {}, 0),
    "edf": ("r.edf", write_edf, {}, 17 / 2**16),
    "bdf": ("r.bdf", write_edf, {}, 17 / 2**24),
    "muse": ("r.xml", write_muse, {}, COUNT_MV / 2),
    "dicom": ("r.dcm", write_dicom, {}, 0),
}


def written(folder, kind, signal):
    """The path, and the flags."""
    name, write, flags, _ = FORMATS[kind]
    folder.mkdir(parents=True, exist_ok=True)
    write(folder / name, signal)
    return folder / name, flags
