"""The columns of charging networks' and cities' exports. The rows are invented.

In a row, `a` and `b` are the local arrival and departure, `ua` and `ub` the same in UTC, and `done`
is when charging ended. `hm`, `hms`, `h`, `m` and `s` are the stay, and `at` the charger's number.
"""

LAYOUTS = {
    "ChargePoint": (
        "Station Name,MAC Address,Org Name,Start Date,Start Time Zone,End Date,End Time Zone,"
        "Transaction Date (Pacific Time),Total Duration (hh:mm:ss),Charging Time (hh:mm:ss),"
        "Energy (kWh),GHG Savings (kg),Port Type,Port Number,Plug Type,EVSE ID,Fee,Ended By,"
        "Plug In Event Id,User ID",
        "LOT / {at},00:0D,City,{a:%m/%d/%Y %H:%M},CEST,{b:%m/%d/%Y %H:%M},CEST,{b:%m/%d/%Y %H:%M},"
        "{hms},0:20:00,{kwh},2.6,Level 2,2,J1772,,0,Plug Out at Vehicle,{n}77,3284",
    ),
    "ChargePoint in detail": (
        "EVSE ID,Port,Plug In Event Id,Plug Connect Time,Plug Disconnect Time,Power Start Time,"
        "Power End Time,Peak Power (AC kW),Energy Consumed (AC kWh),Start Time,End Time,"
        "Total Duration (hh:mm:ss),Energy (kWh)",
        "{at},1,{n},{a:%F %T},{b:%F %T},{a:%F %H}:59:00,{done:%F %T},6.2,{kwh},{a:%F %T},{b:%F %T},"
        "{hms},{kwh}",
    ),
    "Boulder": (
        "Station_Name,Address,Start_Date___Time,Start_Time_Zone,End_Date___Time,End_Time_Zone,"
        "Total_Duration__hh_mm_ss_,Charging_Time__hh_mm_ss_,Energy__kWh_,GHG_Savings__kg_,ObjectId",
        "R{at},Main St,{a:%Y/%m/%d %T}+02,CEST,{b:%Y/%m/%d %T}+02,CEST,{hms},0:20:00,{kwh},2,{n}",
    ),
    "Perth": (
        "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Site,Model",
        "{n},5099{at},1,{a:%F}T00:00:00,{a:%H:%M},{b:%F}T00:00:00,{b:%H:%M},{kwh},Park,APT 7kW",
    ),
    "Dundee": (
        "Charging event,User ID,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,"
        "Cost,Site,Group,Model",
        "8{n},User 4,5033{at},2,{a:%d/%m/%Y},{a:%H:%M},{b:%d/%m/%Y},{b:%H:%M},{kwh},0,Depot,A,APT",
    ),
    "ChargePlace Scotland": (
        "SDR ID,Site,CP ID,Connector Type,Consum(kWh),Duration,Start,End,Currency,Amt",
        "{n},Depot,5{at},ac,{kwh},{hms},{a:%d/%m/%Y %H:%M},{b:%d/%m/%Y %H:%M},GBP,1.20",
    ),
    "UK domestic": (
        "ChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,Energy,PluginDuration",
        "{n},AN0{at},{a:%F},{a:%T},{b:%F},{b:%T},{kwh},{h}",
    ),
    "Electric Nation": (
        "ChargerID,ParticipantID,CarKW,CarKWh,GroupID,AdjustedStartTime,AdjustedStopTime,"
        "PluggedInTime,ConsumedkWh,ActiveCharging_Start,EndCharge,ChargingDuration",
        "C{at},EN1,7,33,G,{a:%F %T},{b:%F %T},{m},{kwh},{a:%F %T},{done:%F %T},20",
    ),
    "ElaadNL": (
        "TransactionId,ChargePoint,Connector,UTCTransactionStart,UTCTransactionStop,StartCard,"
        "ConnectedTime,ChargeTime,TotalEnergy,MaxPower",
        "3{n},e6{at},1,{ua:%F %T},{ub:%F %T},0c24d,{h},0.33,{kwh},9.8",
    ),
    "Paris": (
        "Station;Borne;Prise de courant;Date de début;Jour de début;Heure de début ;Date de fin;"
        "Heure de fin;Durée (sec);L'énergie (Wh);UUID Badge",
        "ROME;ROME-{at};21;{a:%a %b %d %Y %T} GMT+0200 (CEST);{a.day};{a.hour};"
        "{b:%a %b %d %Y %T} GMT+0200 (CEST);{b.hour};{s};{wh};04D1",
    ),
    "a workplace study": (
        "sessionId,kwhTotal,dollars,created,ended,startTime,endTime,chargeTimeHrs,weekday,"
        "userId,stationId,locationId",
        "13{n},{kwh},0,{a:%F %T},{b:%F %T},{a.hour},{b.hour},{h},Tue,358,58{at},461",
    ),
    "New York": (
        "Date,Station Name,Location Name,Charge Box ID,Connector ID,Driver ID,Connected Time,"
        "Disconnected Time,Charge Duration (min),Connected Duration (min),Energy Provided (kWh),"
        "Session Status",
        "{a:%m/%d/%Y},101{at},Garage,EVB-{at},1,d,{a:%T}.0000000,{b:%T}.0000000,20,{m},{kwh},PAID",
    ),
    "EV WATTS": (
        "session_id,evse_id,start_datetime,end_datetime,total_duration,charge_duration,energy_kwh,"
        "start_soc,end_soc",
        "{n},{at},{a:%F %T},{b:%F %T},{h},0.33,{kwh},0,0",
    ),
    "Atlas": (
        "session_id,port_id,plug_start_datetime,plug_end_datetime,charge_start_datetime,"
        "charge_end_datetime,session_duration,charging_duration,energy_kwh,peak_kw,total_fee_charged",
        "{n},p{at},{a:%F %T},{b:%F %T},{a:%F %T},{done:%F %T},{hms},00:20:00,{kwh},6.6,2",
    ),
    "OCPI": (
        "id,start_date_time,end_date_time,evse_id,connector_id,total_cost,total_energy,"
        "total_energy_cost,total_time,total_parking_time,last_updated",
        "{n},{ua:%FT%TZ},{ub:%FT%TZ},FR*X*E{at},1,4.1,{kwh},3.3,{h},0.1,{ub:%FT%TZ}",
    ),
    "SteVe": (
        "transaction_pk,charge_box_id,connector_id,id_tag,start_timestamp,start_value,"
        "stop_timestamp,stop_value,stop_reason",
        "{n},CB{at},1,ABC,{a:%F %T},4076000,{b:%F %T},{register_wh},Local",
    ),
    "evcc": (
        "Created,Finished,Charging point,Identifier,Vehicle,Mileage (km),Meter start (kWh),"
        "Meter stop (kWh),Energy (kWh),Duration,Solar (%),Price,Price/kWh,CO2/kWh",
        "{a:%F %T},{b:%F %T},Garage {at},,Zoe,100,4076.0,{register_kwh},{kwh},20m0s,50,2,0.2,300",
    ),
    "evcc in German": (
        "Startzeit;Endzeit;Ladepunkt;Fahrzeug;Anfangszählerstand (kWh);Endzählerstand (kWh);"
        "Energie (kWh);Ladedauer;Sonne (%);Preis;Preis/kWh",
        "{a:%F %T};{b:%F %T};Garage {at};Zoe;4076;4090;{kwh_comma};20m0s;50;2,1;0,2",
    ),
    "KEBA": (
        "Charging Station ID;Serial;RFID Card;Status;Start;End;Duration (s);Meter at start (Wh);"
        "Meter at end (Wh);Consumption (kWh)",
        "{at};2{at};AB;CLOSED;{a:%d-%m-%Y %T};{b:%d-%m-%Y %T};{s};4076000;{register_wh};{kwh}",
    ),
    "go-e": (
        "Session Number;Session Identifier;ID Chip;Start;Ende;Dauer gesamt;"
        "Dauer aktiver Stromfluss;max. Leistung [kW];"
        "Energie [kWh];Zählerstand Anfang;Zählerstand Ende;Wallbox",
        "{n};x{n};1;{a:%d.%m.%Y %T};{b:%d.%m.%Y %T};{hms};00:20:00;11,0;{kwh_comma};1,5;9,5;{at}",
    ),
    "Zaptec": (
        "Charger,Device ID,User,Started,Ended,Duration (hh:mm),Energy (kWh)",
        "Bay {at},ZAP0{at},U,{a:%F %H:%M},{b:%F %H:%M},{hm},{kwh}",
    ),
    "Easee": (
        "chargerId,carConnected,carDisconnected,kiloWattHours,pricePerKwhIncludingVat,"
        "actualDurationSeconds,firstEnergyTransferPeriodStarted,lastEnergyTransferPeriodEnded",
        "EH{at},{ua:%FT%TZ},{ub:%FT%TZ},{kwh},1.2,1200,{ua:%FT%H}:59:00Z,{done:%FT%T}+02:00",
    ),
    "Monta": (
        "id,chargePointId,createdAt,cablePluggedInAt,startedAt,stoppedAt,fullyChargedAt,"
        "consumedKwh,kwhLimit,startMeterKwh,endMeterKwh,price",
        "{n},{at},{ua:%FT%TZ},{ua:%FT%TZ},{ua:%FT%H}:59:00Z,{ub:%FT%TZ},{done:%FT%T}+02:00,{kwh},50,"
        "4076,{register_kwh},3",
    ),
    "Tesla": (
        "ChargeStartDateTime,ChargeStopDateTime,Charger Name,QuantityBase,UnitCostBase,Total",
        "{a:%FT%T}+02:00,{b:%FT%T}+02:00,W{at},{kwh} kwh,0.30/kwh,3.1",
    ),
    "Blink": (
        "Serial Number,Connection Time,Disconnection Time,Charge Start Time,Charge End Time,"
        "Cumulative Energy (kWh),Max Power (kW),Fee",
        'L1-{at},"{a:%b %d, %Y %I:%M %p}","{b:%b %d, %Y %I:%M %p}","{a:%b %d, %Y %I:%M %p}",'
        '"{done:%b %d, %Y %I:%M %p}",{kwh},6.1,$2.00',
    ),
    "PowerFlex": (
        "Session ID,EVSE ID,Parking Space,Session Start,Session End,Session Duration (minutes),"
        "Charging Duration (minutes),Session Idle (minutes),kWh Delivered,Estimated kWh Delivered,"
        "Miles Needed,Wh/mi",
        "{n},00{at},A{at},{a:%m-%d-%Y %T},{b:%m-%d-%Y %T},{m},20,5,{kwh},9,60,300",
    ),
    "Jeju": (
        "UserID,ChargerID,ChargerType,StartDay,StartTime,EndDay,EndTime,StartDatetime,EndDatetime,"
        "Duration,Demand",
        "0,{at},1,{a:%F},{a:%T},{b:%F},{b:%T},{a:%F %H:%M},{b:%F %H:%M},{m},{kwh}",
    ),
    "Swiss": (
        "Session,CCS,Arrival,Departure,Stay (min),Energy (Wh),Pmax (W),Preq_max (W),SOC arrival,"
        "SOC departure,Energy capacity (Wh),Charger",
        "{n},CCS1,{a:%F %T},{b:%F %T},{m},{wh},7000,9000,20,80,60000,{at}",
    ),
    "Finnish": (
        "Latausasema;Aloitusaika;Lopetusaika;Kesto;Energia (kWh)",
        "{at};{a:%d.%m.%Y %H.%M};{b:%d.%m.%Y %H.%M};{m};{kwh_comma}",
    ),
    "Swedish": (
        "Laddpunkt;Starttid;Sluttid;Förbrukning (kWh);Kostnad",
        "{at};{a:%F %H:%M};{b:%F %H:%M};{kwh_comma};12,50",
    ),
    "Dutch": (
        "Laadpunt;Startdatum;Starttijd;Einddatum;Eindtijd;Verbruik (kWh);Bedrag",
        "{at};{a:%d-%m-%Y};{a:%T};{b:%d-%m-%Y};{b:%T};{kwh_comma};3,20",
    ),
    "Italian": (
        "Colonnina;Data inizio;Ora inizio;Data fine;Ora fine;Energia erogata (kWh)",
        "{at};{a:%d/%m/%Y};{a:%H:%M};{b:%d/%m/%Y};{b:%H:%M};{kwh_comma}",
    ),
    "Polish": (
        "Ładowarka;Rozpoczęcie;Zakończenie;Energia [kWh]",
        "{at};{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{kwh_comma}",
    ),
    "Japanese": (
        "充電器,開始日時,終了日時,充電量(kWh)",
        "{at},{a:%Y年%m月%d日 %H:%M},{b:%Y年%m月%d日 %H:%M},{kwh}",
    ),
    "a day and a length": (
        "Charger,Date,Time,Duration (h),kWh",
        "{at},{a:%d %B %Y},{a:%I:%M %p},{h},{kwh}",
    ),
    "a day and two times": (
        "Bay,Date,Time In,Time Out,kWh used",
        "{at},{a:%d-%b-%y},{a:%H:%M},{b:%H:%M},{kwh}",
    ),
    "an end and a length": (
        "Charger,Session end,Duration (min),kWh",
        "{at},{b:%F %T},{m},{kwh}",
    ),
    "two times after their days": (
        "Charger,Start,,End,,kWh",
        "{at},{a:%F},{a:%H:%M},{b:%F},{b:%H:%M},{kwh}",
    ),
    "a header of two rows": (
        "Charger,Start,,End,,Energy\n,Date,Time,Date,Time,kWh",
        "{at},{a:%F},{a:%H:%M},{b:%F},{b:%H:%M},{kwh}",
    ),
    "times with no colon": (
        "Charger,Start date,Start time,End date,End time,kWh",
        "{at},{a:%Y%m%d},{a:%H%M},{b:%Y%m%d},{b:%H%M},{kwh}",
    ),
    "seconds since 1970": (
        "evse,t_arr,t_dep,e_kwh",
        "{at},{a_s},{b_s},{kwh}",
    ),
    "local and UTC": (
        "Charger,Start (UTC),End (UTC),Start (local),End (local),Energy (kWh)",
        "{at},{ua:%F %T},{ub:%F %T},{a:%F %T},{b:%F %T},{kwh}",
    ),
    "an offset in the header": (
        "Charger,Start (UTC+02:00),End (UTC+02:00),Energy (kWh)",
        "{at},{a:%F %T},{b:%F %T},{kwh}",
    ),
    "a length in milliseconds": (
        "charger,start,duration_ms,energy_wh",
        "{at},{a:%F %T},{s}000,{wh}",
    ),
    "a unit in its own column": (
        "Charger,Start,End,Quantity,Unit",
        "{at},{a:%F %T},{b:%F %T},{kwh},kWh",
    ),
}
